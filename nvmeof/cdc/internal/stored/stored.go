// Package stored is the form in which the stores keep a CDC's records.
//
// A record is a JSON object, its head. A long list of entries is kept in parts, which
// the head names, so that a change to one entry rewrites the head and one part. Parts
// end after the entries that hash to certain values, and so stay as they are when
// entries come and go before them.
package stored

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	maxInline = 64 // the longest list that the head holds itself

	// A part has minPart entries, then partOdds more on average, and at most maxPart.
	minPart, partOdds, maxPart = 24, 16, 96
)

// A PartID names a part within its record. Its first 4 bytes are a checksum of the first
// entry's key, so that the versions of a part sort together. The other 8 begin the
// SHA-256 of the part.
type PartID [12]byte

// ErrPart is wrapped by the error for a part that is missing or changed.
var ErrPart = errors.New("a part of the record is missing or changed")

// A Record is a record as it is stored.
type Record struct {
	Head  []byte
	Parts map[PartID][]byte // each a JSON array

	entries cache[fabrics.Entry]
	hosts   cache[fabrics.HostEntry]
}

// A cache holds the parts of a record by the checksum of their first key.
type cache[E any] map[uint32][]part[E]

type part[E any] struct {
	id      PartID
	entries []E
	data    []byte
}

// A codec converts the entries of one log to and from their JSON types.
type codec[E interface {
	Validate() error
	Equal(E) bool
	Clone() E
}, J any] struct {
	key    func(E) (fabrics.NQN, netip.AddrPort)
	encode func(E) J
	decode func(J) E
}

// Encode returns the stored form of r, whose entries must be valid. Last, if it is not
// nil, is an earlier form of the same record, whose parts need not be encoded again.
func Encode(r cdc.Record, last *Record) (*Record, error) {
	last = cmp.Or(last, new(Record))
	s := &Record{Parts: make(map[PartID][]byte), entries: make(cache[fabrics.Entry]), hosts: make(cache[fabrics.HostEntry])}
	var failure error
	encode := func(entries []fabrics.Entry, hosts []fabrics.HostEntry, pull cdc.PullRequest) lists {
		e, entriesErr := entryCodec.encodeList(entries, s.Parts, s.entries, last.entries)
		h, hostsErr := hostCodec.encodeList(hosts, s.Parts, s.hosts, last.hosts)
		failure = cmp.Or(failure, entriesErr, hostsErr)
		return lists{e, h, encodePull(pull)}
	}
	head := record{lists: encode(r.Entries, r.Hosts, r.Pull)}
	for _, c := range r.Contributors {
		addr, _ := c.Addr.AppendText(nil) // It cannot fail.
		stored := contributor{Addr: addr, Static: c.Static, Name: append(text(nil), c.Name...), Entity: append(text(nil), c.Entity...)}
		if stored.All = entryCodec.equal(c.Entries, r.Entries) && hostCodec.equal(c.Hosts, r.Hosts); stored.All {
			c.Entries, c.Hosts = nil, nil
		}
		stored.lists = encode(c.Entries, c.Hosts, c.Pull)
		head.Contributors = append(head.Contributors, stored)
	}
	var err error
	s.Head, err = json.Marshal(head)
	return s, cmp.Or(failure, err)
}

func (c codec[E, J]) equal(a, b []E) bool {
	return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0] || slices.EqualFunc(a, b, E.Equal))
}

// encodeList returns what the head has for a list, and adds its parts to parts and made.
func (c codec[E, J]) encodeList(list []E, parts map[PartID][]byte, made, known cache[E]) (json.RawMessage, error) {
	if len(list) == 0 {
		return nil, nil
	} else if len(list) <= maxInline {
		return c.marshal(list)
	}
	var ids partList
	var key []byte
	sum := func(e E) uint32 {
		nqn, addr := c.key(e)
		key, _ = addr.AppendBinary(append(key[:0], nqn...)) // It cannot fail.
		return crc32.Checksum(key, castagnoli)
	}
	ends := func(part []E) bool {
		n := len(part)
		return n == maxPart || n >= minPart && sum(part[n-1])%partOdds == 0
	}
	for len(list) > 0 {
		first := sum(list[0])
		candidates := slices.Concat(made[first], known[first])
		// A part that was ended by its own entries ends there again, so they need no sums.
		i := slices.IndexFunc(candidates, func(p part[E]) bool {
			n := len(p.entries)
			return (n == len(list) || n < len(list) && ends(p.entries)) && c.equal(p.entries, list[:n])
		})
		if i < 0 {
			n := 1
			for n < len(list) && !ends(list[:n]) {
				n++
			}
			p, err := c.part(first, list[:n])
			if err != nil {
				return nil, err
			}
			i, candidates = len(candidates), append(candidates, p)
		}
		p := candidates[i]
		if parts[p.id] == nil {
			parts[p.id], made[first] = p.data, append(made[first], p)
		}
		ids.Parts, list = append(ids.Parts, p.id[:]...), list[len(p.entries):]
	}
	return json.Marshal(ids)
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// part returns a new part that holds entries.
func (c codec[E, J]) part(first uint32, entries []E) (part[E], error) {
	data, err := c.marshal(entries)
	p := part[E]{entries: convert(entries, E.Clone), data: data} // a copy, or it would keep the whole list
	digest := sha256.Sum256(data)
	copy(binary.BigEndian.AppendUint32(p.id[:0], first)[4:len(p.id)], digest[:])
	return p, err
}

// marshal takes only valid entries, whose text is UTF-8.
func (c codec[E, J]) marshal(entries []E) ([]byte, error) {
	if err := cmp.Or(convert(entries, E.Validate)...); err != nil {
		return nil, err
	}
	return json.Marshal(convert(entries, c.encode))
}

// Decode returns the record of an NQN. Part returns one of its parts, or nil. An error
// that is not [ErrPart] means that the record has something of a later release.
func Decode(nqn fabrics.NQN, head []byte, part func(PartID) []byte) (cdc.Record, error) {
	var stored record
	failure := json.Unmarshal(head, &stored)
	decode := func(l lists) cdc.Contributor {
		entries, entriesErr := entryCodec.decodeList(l.Entries, part)
		hosts, hostsErr := hostCodec.decodeList(l.Hosts, part)
		pull, pullErr := decodePull(l.Pull)
		failure = cmp.Or(failure, entriesErr, hostsErr, pullErr)
		return cdc.Contributor{Entries: entries, Hosts: hosts, Pull: pull}
	}
	all := decode(stored.lists)
	r := cdc.Record{NQN: nqn, Entries: all.Entries, Hosts: all.Hosts, Pull: all.Pull}
	for _, s := range stored.Contributors {
		c := decode(s.lists)
		if c.Name, c.Entity, c.Static = string(s.Name), fabrics.NQN(s.Entity), s.Static; s.All {
			c.Entries, c.Hosts = r.Entries, r.Hosts
		}
		failure = cmp.Or(failure, c.Addr.UnmarshalText(s.Addr))
		r.Contributors = append(r.Contributors, c)
	}
	return r, failure
}

func (c codec[E, J]) decodeList(list json.RawMessage, part func(PartID) []byte) ([]E, error) {
	if len(list) == 0 {
		return nil, nil
	} else if list[0] != '{' {
		return c.unmarshal(list)
	}
	var ids partList
	if err := json.Unmarshal(list, &ids); err != nil {
		return nil, err
	} else if len(ids.Parts) == 0 || len(ids.Parts)%len(PartID{}) != 0 {
		return nil, errors.New("a list has an unknown form")
	}
	var all []E
	for id := range slices.Chunk(ids.Parts, len(PartID{})) {
		data := part(PartID(id))
		if digest := sha256.Sum256(data); !bytes.HasPrefix(digest[:], id[4:]) {
			return nil, fmt.Errorf("%w: %x", ErrPart, id)
		}
		entries, err := c.unmarshal(data)
		if err != nil {
			return nil, err
		}
		all = append(all, entries...)
	}
	return all, nil
}

func (c codec[E, J]) unmarshal(data []byte) ([]E, error) {
	var entries []J
	err := json.Unmarshal(data, &entries)
	return convert(entries, c.decode), err
}
