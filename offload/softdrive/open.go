package softdrive

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
)

// Open returns a drive whose namespace 1 is the existing file or block device at
// path, in blocks of 512 bytes. Any namespaces of cfg come beside it. For another
// block size or identity, give [New] the open file.
//
// The identity is the absolute path, so name a device by a path that lasts, such
// as one in /dev/disk/by-id. On Linux the error is [syscall.EBUSY] if the device is
// mounted or otherwise claimed, and it cannot be mounted until the drive is closed.
func Open(path string, cfg Config) (*Drive, error) {
	// Without O_CREATE, O_EXCL claims a block device and means nothing for a file.
	f, err := os.OpenFile(path, os.O_RDWR|os.O_EXCL, 0)
	if err != nil {
		return nil, fileError(path, err)
	}
	d, err := newOnFile(f, cfg)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	d.closeFile = sync.OnceValue(f.Close)
	return d, nil
}

func newOnFile(f *os.File, cfg Config) (*Drive, error) {
	size, err := f.Seek(0, io.SeekEnd) // Stat gives a block device no size
	if err != nil {
		return nil, fileError(f.Name(), err)
	}
	identity, err := filepath.Abs(f.Name())
	if err != nil {
		return nil, fileError(f.Name(), err)
	}
	cfg.Namespaces = append([]Namespace{{ID: 1, Medium: f, Size: size, Identity: identity}}, cfg.Namespaces...)
	return New(cfg)
}

func fileError(path string, err error) error {
	if e, ok := errors.AsType[*os.PathError](err); ok {
		err = e.Err
	}
	return fmt.Errorf("softdrive: open %q: %w", path, err)
}
