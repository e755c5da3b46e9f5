package boltstore

import (
	"cmp"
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

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/internal/stored"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// The reasons for which [Open] refuses a file.
var (
	ErrDamaged = errors.New("damaged, or not the state of a CDC")
	ErrNewer   = errors.New("written by a newer release")
	ErrInUse   = errors.New("in use by another process")
)

// lockTimeout lets a process that was just killed release the file.
const lockTimeout = time.Second

// Open opens the state file at path. If it is missing, Open makes a new one, which only its
// owner can read. An empty file is filled in place and keeps its permissions. A file that
// is refused is left untouched, and the error names it.
//
// Open checks an existing file in full before it writes. It refuses the file with one of
// these errors:
//
//   - [ErrDamaged]: a page or record is bad or missing, or it is not a state file. Restore
//     it, or remove it and let the DDCs register again.
//   - [ErrNewer]: its format, bbolt's format or one of its values is from a later release.
//     Run that release.
//   - [errors.ErrUnsupported]: it was made on a machine of the other byte order, which
//     bbolt cannot read. Use it on such a machine.
//   - [ErrInUse]: another process holds it, and has not closed it within a second. Stop
//     that process.
func Open(path string) (*Store, error) {
	db, err := open(path)
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = ErrInUse
	}
	if err != nil {
		return nil, fmt.Errorf("state file %q: %w", path, err)
	}
	return &Store{db: db, last: &encodings{make(map[fabrics.NQN]*stored.Record)}}, nil
}

func open(path string) (*bbolt.DB, error) {
	info, err := os.Stat(path)
	switch {
	case err == nil && !info.Mode().IsRegular():
		err = errors.New("not a regular file")
	case err == nil && info.Size() > 0:
		err = verify(path)
	case errors.Is(err, fs.ErrNotExist):
		err = create(path)
	}
	if err != nil {
		return nil, err
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockTimeout})
	if err != nil {
		return nil, err
	}
	// A run that crashed may have left the directory entry unsynced, or the two meta pages
	// different.
	if err := cmp.Or(syncName(path), initialize(db)); err != nil {
		db.Close()
		return nil, err
	}
	mirror(db)
	return db, nil
}

// create makes an empty database under another name and then links it to path,
// since a crash or a full disk during bbolt's first write leaves half a file.
func create(path string) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".new-state-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	file.Close()
	db, err := bbolt.Open(file.Name(), 0o600, nil)
	if err != nil {
		return err
	}
	if err := db.Close(); err != nil {
		return err
	}
	// If another process came first, its lock decides. Where there are no hard
	// links, bbolt makes the file in place.
	_ = os.Link(file.Name(), path)
	return nil
}

// syncName syncs the directory entry of a file, which bbolt does not. It returns only
// errors of the disk, because not every system or user can sync a directory.
func syncName(path string) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err == nil {
		err = dir.Sync()
		dir.Close()
	}
	if errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOSPC) {
		return err
	}
	return nil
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
	return tx.Commit()
}
