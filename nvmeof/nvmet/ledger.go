package nvmet

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// A ledger holds the inode of each directory and link that we made. The inode
// tells ours from one that someone made under the same name later.
type ledger struct {
	file   string
	inodes map[string]uint64
}

func (l *ledger) load() error {
	if l.file != "" {
		b, err := os.ReadFile(l.file)
		if err == nil {
			err = json.Unmarshal(b, &l.inodes)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("nvmet: reading the state file %q: %w", l.file, err)
		}
	}
	if l.inodes == nil {
		l.inodes = make(map[string]uint64)
	}
	return nil
}

func (l *ledger) save() error {
	if l.file == "" {
		return nil
	}
	b, err := json.Marshal(l.inodes)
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
