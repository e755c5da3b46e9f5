package boltstore

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"errors"

	"go.etcd.io/bbolt"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/internal/stored"
)

const (
	version       = 1
	valuesVersion = 2 // of a file that holds named values
)

var (
	metaBucket    = []byte("nvmfkit-cdc")
	recordsBucket = []byte("records")
	partsBucket   = []byte("parts")
	valuesBucket  = []byte("values")
	versionKey    = []byte("version")
	digestKey     = []byte("digest")
)

// A digest sums up a set of records, in any order.
type digest [sha256.Size]byte

// toggle adds a record to the set, or takes it out.
func (d *digest) toggle(key, value []byte) {
	h := sha256.New()
	for _, b := range [][]byte{key, {0}, value} { // A value can be too large to copy.
		h.Write(b)
	}
	subtle.XORBytes(d[:], d[:], h.Sum(nil))
}

// partPrefix begins the keys of a record's parts. It is short so that bbolt's branch
// pages are few.
func partPrefix(owner []byte) []byte {
	sum := sha256.Sum256(owner)
	return sum[:16:16]
}

// putParts makes parts those of a record, and writes only the ones that are new.
func putParts(tx *bbolt.Tx, owner []byte, parts map[stored.PartID][]byte) error {
	if len(parts) == 0 && tx.Bucket(partsBucket) == nil {
		return nil
	}
	bucket, err := tx.CreateBucketIfNotExists(partsBucket)
	if err != nil {
		return err
	}
	prefix, cursor, kept := partPrefix(owner), bucket.Cursor(), make(map[stored.PartID]bool)
	var stale [][]byte
	for key, _ := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, _ = cursor.Next() {
		var id stored.PartID
		if copy(id[:], key[len(prefix):]); parts[id] != nil {
			kept[id] = true
		} else {
			stale = append(stale, key)
		}
	}
	for _, key := range stale {
		err = errors.Join(err, bucket.Delete(key))
	}
	for id, data := range parts {
		if !kept[id] {
			err = errors.Join(err, bucket.Put(append(prefix, id[:]...), data))
		}
	}
	return err
}

// partsOf returns the function that finds the parts of a record.
func partsOf(tx *bbolt.Tx, owner []byte) func(stored.PartID) []byte {
	return func(id stored.PartID) []byte {
		if bucket := tx.Bucket(partsBucket); bucket != nil {
			return bucket.Get(append(partPrefix(owner), id[:]...))
		}
		return nil
	}
}
