package boltstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"

	"go.etcd.io/bbolt"
)

// A valueName names a value that the file holds beside the records.
type valueName string

const (
	zonesValue valueName = "zones"
	pullsValue valueName = "pulls"
)

// knownValues are those that this release keeps. A file with another is an [ErrNewer],
// since a CDC that ignored it could serve what the value forbids.
var knownValues = map[valueName]bool{zonesValue: true, pullsValue: true}

// digestKey returns what stands for the name in the digest. No NQN begins with a zero.
func (n valueName) digestKey() []byte { return append([]byte{0}, n...) }

// value returns a named value, or nil. Open has checked it against the digest.
func (s *Store) value(name valueName) (data []byte, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		if values := tx.Bucket(valuesBucket); values != nil {
			data = bytes.Clone(values.Get([]byte(name)))
		}
		return nil
	})
	return data, wrap(err)
}

// putValue replaces a named value, as Put does a record. Empty data deletes it.
func (s *Store) putValue(ctx context.Context, name valueName, data []byte) error {
	return s.join(ctx, func(b *batch) { b.named[name] = data })
}

// applyValues writes named values. A file has the later version only while it holds one.
func applyValues(tx *bbolt.Tx, named map[valueName][]byte, sum *digest) error {
	if len(named) == 0 {
		return nil
	}
	values, err := tx.CreateBucketIfNotExists(valuesBucket)
	if err != nil {
		return err
	}
	for name, data := range named {
		if old := values.Get([]byte(name)); old != nil {
			sum.toggle(name.digestKey(), old)
		}
		if len(data) == 0 {
			err = errors.Join(err, values.Delete([]byte(name)))
		} else {
			sum.toggle(name.digestKey(), data)
			err = errors.Join(err, values.Put([]byte(name), data))
		}
	}
	v := valuesVersion
	if first, _ := values.Cursor().First(); first == nil {
		v, err = version, errors.Join(err, tx.DeleteBucket(valuesBucket))
	}
	return errors.Join(err, tx.Bucket(metaBucket).Put(versionKey, []byte(strconv.Itoa(v))))
}

// sumValues adds the named values of a file of version v to sum, and fails if one is not known.
func sumValues(tx *bbolt.Tx, v int, sum *digest) (unknown error) {
	values := tx.Bucket(valuesBucket)
	if values == nil && v >= valuesVersion {
		return fmt.Errorf("%w: this one makes no file of version %d without values", ErrNewer, v)
	} else if values == nil {
		return nil
	}
	cursor := values.Cursor()
	for name, data := cursor.First(); name != nil; name, data = cursor.Next() {
		if sum.toggle(valueName(name).digestKey(), data); !knownValues[valueName(name)] {
			unknown = fmt.Errorf("%w: this one does not know the value %.64q", ErrNewer, name)
		}
	}
	return unknown
}
