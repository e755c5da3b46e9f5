// Package backup writes the state of a CDC to a stream and reads it back. A backup depends
// on neither the store nor the machine, so it also moves a CDC from one to another.
//
// To back up, give [Write] the result of [cdc.CDC.State], or of [cdc.LoadState] if the CDC is
// stopped. To restore, give [cdc.Restore] the result of [Read], and then start the CDC with
// the NQN and instance name that it had.
//
// # Format
//
// Version 1, which every later release will read, is one JSON object, compressed with gzip,
// whose checksum shows a backup that is damaged or cut short. Its members are "version",
// "records", "zones" and "pulls". A record has "nqn", "head" and "parts", which are as package
// boltstore describes; the keys of "parts" are in hexadecimal. A backup holds no secret.
package backup

import (
	"cmp"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/internal/stored"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// The reasons for which [Read] refuses a backup.
var (
	ErrDamaged = errors.New("backup: damaged, or not the backup of a CDC")
	ErrNewer   = errors.New("backup: written by a newer release")
)

const (
	version = 1
	maxSize = 1<<31 - 2 // of the JSON
)

type file struct {
	Version int             `json:"version"`
	Records []record        `json:"records,omitempty"`
	Zones   json.RawMessage `json:"zones,omitempty"`
	Pulls   json.RawMessage `json:"pulls,omitempty"`
}

type record struct {
	NQN   fabrics.NQN                `json:"nqn"`
	Head  json.RawMessage            `json:"head"`
	Parts map[string]json.RawMessage `json:"parts,omitempty"`
}

// Write writes s to w. It writes nothing if s is not valid.
func Write(w io.Writer, s cdc.State) error {
	data, err := marshal(s)
	if err == nil {
		z := gzip.NewWriter(w)
		_, err = z.Write(data)
		err = cmp.Or(err, z.Close())
	}
	if err != nil {
		return fmt.Errorf("backup: %w", err)
	}
	return nil
}

func marshal(s cdc.State) (data []byte, err error) {
	f := file{Version: version}
	for _, r := range s.Records {
		encoded, err := stored.Encode(r, nil)
		if err != nil {
			return nil, err
		}
		parts := make(map[string]json.RawMessage, len(encoded.Parts))
		for id, part := range encoded.Parts {
			parts[hex.EncodeToString(id[:])] = part
		}
		f.Records = append(f.Records, record{r.NQN, encoded.Head, parts})
	}
	if s.Zones != nil {
		if f.Zones, err = stored.EncodeZones(*s.Zones); err != nil {
			return nil, err
		}
	}
	if f.Pulls, err = stored.EncodePulls(s.Pulls); err != nil {
		return nil, err
	}
	if data, err = json.Marshal(f); len(data) > maxSize {
		return nil, errors.New("the state takes more than 2 GiB")
	}
	return data, err
}

// Read reads a backup to its end. It takes at most 2 GiB once uncompressed.
func Read(r io.Reader) (s cdc.State, err error) {
	var data []byte
	z, err := gzip.NewReader(r)
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(z, maxSize+1))
	}
	var f file
	if err == nil {
		err = json.Unmarshal(data, &f)
	}
	switch {
	case f.Version > version:
		return s, fmt.Errorf("%w: its format is version %d, and this one reads up to %d", ErrNewer, f.Version, version)
	case err != nil:
		return s, fmt.Errorf("%w: %w", ErrDamaged, err)
	case f.Version < 1:
		return s, fmt.Errorf("%w: it has no version", ErrDamaged)
	}
	if s, err = f.state(); errors.Is(err, stored.ErrPart) {
		return cdc.State{}, fmt.Errorf("%w: %w", ErrDamaged, err)
	} else if err != nil {
		return cdc.State{}, fmt.Errorf("%w: it has what this one does not know (%.200q)", ErrNewer, err.Error())
	}
	return s, nil
}

func (f file) state() (s cdc.State, err error) {
	for _, r := range f.Records {
		decoded, err := stored.Decode(r.NQN, r.Head, func(id stored.PartID) []byte { return r.Parts[hex.EncodeToString(id[:])] })
		if err != nil {
			return s, err
		}
		s.Records = append(s.Records, decoded)
	}
	if f.Zones != nil {
		db, err := stored.DecodeZones(f.Zones)
		if s.Zones = &db; err != nil {
			return s, err
		}
	}
	s.Pulls, err = stored.DecodePulls(f.Pulls)
	return s, err
}
