package boltstore

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
)

// The reasons for which [Open] refuses a file.
var (
	ErrDamaged = errors.New("damaged, or not the state of a CDC")
	ErrNewer   = errors.New("written by a newer release")
	ErrInUse   = errors.New("in use by another process")
)

// lockTimeout lets a process that was just killed let go of the file.
const lockTimeout = time.Second

// Open opens the state file at path. If it is missing or empty, Open makes a new
// one, which only its owner can read. A file that is refused is left untouched,
// and the error names it.
func Open(path string) (*Store, error) {
	db, err := open(path)
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = ErrInUse
	}
	if err != nil {
		return nil, fmt.Errorf("state file %q: %w", path, err)
	}
	return &Store{db: db, turn: make(chan struct{}, 1)}, nil
}

func open(path string) (*bbolt.DB, error) {
	info, err := os.Stat(path)
	switch {
	case err == nil && !info.Mode().IsRegular():
		err = errors.New("not a regular file")
	case err == nil && info.Size() > 0:
		err = verify(path)
	case errors.Is(err, fs.ErrNotExist):
		err = nil
	}
	if err != nil {
		return nil, err
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockTimeout})
	if err != nil {
		return nil, err
	}
	if err := initialize(db); err != nil {
		db.Close()
		return nil, err
	}
	return db, nil
}

// initialize gives a new file its buckets.
func initialize(db *bbolt.DB) error {
	tx, err := db.Begin(true)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it fails only after Commit
	if tx.Bucket(metaBucket) != nil {
		return nil
	}
	meta, err := tx.CreateBucket(metaBucket)
	if err != nil {
		return err
	}
	_, err = tx.CreateBucket(recordsBucket)
	err = errors.Join(err, meta.Put(versionKey, []byte(strconv.Itoa(version))), meta.Put(digestKey, new(digest)[:]))
	if err != nil {
		return err
	}
	// The file's name must last too. Not every system can sync a directory.
	if dir, err := os.Open(filepath.Dir(db.Path())); err == nil {
		_ = dir.Sync()
		dir.Close()
	}
	return tx.Commit()
}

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
	} else if err != nil {
		return damaged(err)
	}
	defer db.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if err := checkPages(file, uint64(info.Size()), uint64(db.Info().PageSize)); err != nil {
		return damaged(err)
	}
	return db.View(func(tx *bbolt.Tx) (err error) {
		if tx.ID() <= 1 {
			return nil // a crash came before the first transaction
		}
		for fault := range tx.Check() {
			err = damaged(fault)
		}
		if err == nil {
			_, err = read(tx)
		}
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
	switch v, _ := strconv.Atoi(string(meta.Get(versionKey))); {
	case v > version:
		return nil, fmt.Errorf("%w: its format is version %d, and this one reads up to %d", ErrNewer, v, version)
	case v < 1 || tx.Bucket(recordsBucket) == nil:
		return nil, damaged(errNoVersion)
	}
	var records []cdc.Record
	var sum digest
	err := tx.Bucket(recordsBucket).ForEach(func(key, value []byte) error {
		sum.toggle(key, value)
		r, err := decode(key, value)
		records = append(records, r)
		return err
	})
	if err != nil {
		return nil, damaged(err)
	}
	if !bytes.Equal(sum[:], meta.Get(digestKey)) {
		return nil, damaged(errors.New("the records do not match their digest"))
	}
	return records, nil
}
