package nvmet

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
)

// An ownership records which objects we own. It holds the inode of each directory and link that
// we made, which distinguishes ours from one that someone made later under the same name.
// Digests do the same for the values that we gave to hosts' attributes.
type ownership struct {
	file    string
	inodes  map[string]uint64
	digests map[string]string
}

// A stateFile is the stored form of a ledger, as JSON.
type stateFile struct {
	Version int               `json:"version"`
	Inodes  map[string]uint64 `json:"inodes"`            // by path below sysfs
	Digests map[string]string `json:"digests,omitempty"` // likewise; SHA-256
}

const stateVersion = 1

// load starts the ledger from its file, which may be missing or empty.
func (l *ownership) load() error {
	l.inodes, l.digests = make(map[string]uint64), make(map[string]string)
	if l.file == "" {
		return nil
	}
	b, err := os.ReadFile(l.file)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(b) == 0 {
		return nil
	}
	if err == nil {
		err = l.decode(b)
	}
	if err != nil {
		return fmt.Errorf("nvmet: reading the state file %q: %w", l.file, err)
	}
	return nil
}

func (l *ownership) decode(b []byte) error {
	var state stateFile
	err := json.Unmarshal(b, &state) // A member of another type leaves the rest readable.
	switch {
	case state.Version > stateVersion:
		return fmt.Errorf("version %d was written by a newer release: %w", state.Version, errors.ErrUnsupported)
	case err != nil:
		return err
	case state.Version != stateVersion || state.Inodes == nil:
		return errors.New("it holds something else; choose another path")
	}
	l.inodes = state.Inodes
	maps.Copy(l.digests, state.Digests)
	return nil
}

func (l *ownership) save() error {
	if l.file == "" {
		return nil
	}
	b, err := json.Marshal(stateFile{Version: stateVersion, Inodes: l.inodes, Digests: l.digests})
	if err == nil {
		err = os.MkdirAll(filepath.Dir(l.file), 0o755)
	}
	if err == nil {
		err = os.WriteFile(l.file+".new", b, 0o600)
	}
	if err == nil {
		err = os.Rename(l.file+".new", l.file)
	}
	if err != nil {
		return fmt.Errorf("nvmet: writing the state file: %w", err)
	}
	return nil
}
