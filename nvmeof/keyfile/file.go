package keyfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/textfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const maxSize = 16 << 20

// A file is a table that is read again when its file changes.
type file[K comparable, V any] struct {
	path Path
	add  func(table map[K]V, fields []string) error

	mu    sync.Mutex
	read  fs.FileInfo // of the file that table holds
	table map[K]V
}

func (f *file[K, V]) lookup(key K) (value V, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	info, err := os.Stat(string(f.path))
	if err != nil {
		return value, fmt.Errorf("keyfile: %w", err)
	}
	if f.read == nil || changed(f.read, info) {
		table := make(map[K]V)
		if err := readLines(string(f.path), func(fields []string) error { return f.add(table, fields) }); err != nil {
			return value, err
		}
		f.read, f.table = info, table
	}
	return f.table[key], nil
}

// changed reports whether to read a file again. A pipe can be read only once.
func changed(old, now fs.FileInfo) bool {
	return now.Mode().IsRegular() && (!os.SameFile(old, now) || old.Size() != now.Size() || !old.ModTime().Equal(now.ModTime()))
}

// readLines calls add with the fields of each line that has any.
func readLines(path string, add func(fields []string) error) error {
	b, err := textfile.Read(path, maxSize)
	if errors.Is(err, textfile.ErrTooLarge) {
		return fmt.Errorf("keyfile: %w file %q: it has over %d MiB", fabrics.ErrInvalid, path, maxSize>>20)
	} else if err != nil {
		return fmt.Errorf("keyfile: %w", err)
	}
	number, empty := 0, true
	for line := range strings.Lines(textfile.Decode(b)) {
		number++
		line, _, _ = strings.Cut(line, "#")
		if fields := strings.Fields(line); len(fields) > 0 {
			empty = false
			if err := add(fields); err != nil {
				return fmt.Errorf("keyfile: %q, line %d: %w", path, number, err)
			}
		}
	}
	if empty {
		return fmt.Errorf("keyfile: %w file %q: it holds no secret or key", fabrics.ErrInvalid, path)
	}
	return nil
}
