package boltstore

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore/internal/pages"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/internal/stored"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// verify reads the whole file without writing.
func verify(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	// This takes the lock and reads the meta pages, which have checksums.
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: lockTimeout})
	if _, system := errors.AsType[syscall.Errno](err); system || errors.Is(err, bolterrors.ErrTimeout) {
		return err
	} else if errors.Is(err, bolterrors.ErrVersionMismatch) {
		return fmt.Errorf("%w: it needs a later bbolt", ErrNewer)
	} else if err != nil && pages.IsSwapped(file) {
		return fmt.Errorf("made on a machine of the other byte order, and only such a one can open it: %w", errors.ErrUnsupported)
	} else if err != nil {
		return damaged(err)
	}
	defer db.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if err := pages.Check(file, uint64(info.Size()), uint64(db.Info().PageSize)); err != nil {
		return damaged(err)
	}
	return db.View(func(tx *bbolt.Tx) error {
		if tx.ID() <= 1 {
			return nil // a crash came before the first transaction
		}
		_, err := read(tx)
		return err
	})
}

func damaged(why error) error {
	return fmt.Errorf("%w (%.200q); restore it, or remove it to start empty", ErrDamaged, why.Error())
}

var errNoVersion = errors.New("it has no version")

// read returns every record, once it has checked the version and the digest.
func read(tx *bbolt.Tx) ([]cdc.Record, error) {
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return nil, damaged(errNoVersion)
	}
	v, _ := strconv.Atoi(string(meta.Get(versionKey)))
	switch {
	case v > valuesVersion:
		return nil, fmt.Errorf("%w: its format is version %d, and this one reads up to %d", ErrNewer, v, valuesVersion)
	case v < 1 || tx.Bucket(recordsBucket) == nil:
		return nil, damaged(errNoVersion)
	}
	var records []cdc.Record
	var sum digest
	unread := sumValues(tx, v, &sum)
	cursor := tx.Bucket(recordsBucket).Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		sum.toggle(key, value)
		r, err := stored.Decode(fabrics.NQN(key), value, partsOf(tx, key))
		if records = append(records, r); errors.Is(err, stored.ErrPart) {
			return nil, damaged(err)
		} else if err != nil {
			unread = fmt.Errorf("%w: the record of %.256q has what this one does not know (%.200q)", ErrNewer, key, err.Error())
		}
	}
	if !bytes.Equal(sum[:], meta.Get(digestKey)) {
		return nil, damaged(errors.New("the records do not match their digest"))
	} else if unread != nil { // it is as it was written
		return nil, unread
	}
	return records, nil
}
