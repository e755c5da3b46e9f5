// Package pages checks the shape of a bbolt file before bbolt is given it.
package pages

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"math/bits"
)

// bbolt trusts its pages. Given a wrong count or offset it panics, faults on the
// mapping, or loops until memory runs out. Its own Tx.Check recovers from the first
// alone, and passes damage that does harm only at the next write, such as a wrong key
// in a branch. So Check tests what bbolt relies on, and takes the place of that.
//
// These are the parts of bbolt's file format that this takes.
const (
	boltMagic   = 0xed0cdaed
	boltVersion = 2

	pageHeaderLen = 16 // number (8), kind (2), count (2), further pages (4)
	elementLen    = 16
	bucketLen     = 16 // root page (8), sequence (8); with no root, a leaf follows

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketFlag   = 0x01 // of a leaf's element

	offMetaVersion  = pageHeaderLen + 4
	offMetaRoot     = pageHeaderLen + 16
	offMetaFreelist = pageHeaderLen + 32
	offMetaPages    = pageHeaderLen + 40
	offMetaTx       = pageHeaderLen + 48
	offMetaSum      = pageHeaderLen + 56
	metaLen         = pageHeaderLen + 64

	noFreelist = math.MaxUint64 // bbolt works it out from the tree
)

var native = binary.NativeEndian

type pageChecker struct {
	file     io.ReaderAt
	pageSize uint64
	used     []bool
}

// Check checks the shape of a database whose size and page size are given.
func Check(file io.ReaderAt, size, pageSize uint64) error {
	meta, err := currentMeta(file, pageSize)
	if err != nil || native.Uint32(meta[offMetaVersion:]) != boltVersion {
		return err // a later bbolt has written and accepted the file; the digest must do
	}
	pages := native.Uint64(meta[offMetaPages:])
	if pages > size/pageSize {
		return fmt.Errorf("%d of %d pages are left", size/pageSize, pages)
	}
	c := pageChecker{file, pageSize, make([]bool, pages)}
	if _, err := c.tree(native.Uint64(meta[offMetaRoot:])); err != nil {
		return err
	}
	if id := native.Uint64(meta[offMetaFreelist:]); id != noFreelist {
		return c.freelist(id)
	}
	return nil
}

// IsSwapped reports whether a file begins like a database of the other byte order.
func IsSwapped(file io.ReaderAt) bool {
	m := make([]byte, offMetaRoot)
	_, err := file.ReadAt(m, 0)
	return err == nil && bits.ReverseBytes32(native.Uint32(m[pageHeaderLen:])) == boltMagic &&
		bits.ReverseBytes32(native.Uint32(m[offMetaVersion:])) == boltVersion
}

// currentMeta returns the meta page that bbolt goes by: the later of those with a
// good checksum. The other may hold anything, and the next commit replaces it.
func currentMeta(file io.ReaderAt, pageSize uint64) (meta []byte, err error) {
	for i := range uint64(2) {
		m := make([]byte, metaLen)
		if _, err := file.ReadAt(m, int64(i*pageSize)); err != nil {
			return nil, err
		}
		sum := fnv.New64a()
		sum.Write(m[pageHeaderLen:offMetaSum])
		if sum.Sum64() == native.Uint64(m[offMetaSum:]) && (meta == nil || native.Uint64(m[offMetaTx:]) > native.Uint64(meta[offMetaTx:])) {
			meta = m
		}
	}
	if meta == nil || pageSize < metaLen {
		return nil, errors.New("the meta pages are bad")
	}
	return meta, nil
}

// claim notes that a page has a use, of which it may have only one.
func (c pageChecker) claim(id uint64) error {
	if id < 2 || id >= uint64(len(c.used)) || c.used[id] {
		return fmt.Errorf("page %d is out of range or used twice", id)
	}
	c.used[id] = true
	return nil
}

// read claims and returns a page, with those that it runs on into.
func (c pageChecker) read(id uint64) ([]byte, error) {
	header := make([]byte, pageHeaderLen)
	if _, err := c.file.ReadAt(header, int64(min(id, uint64(len(c.used)))*c.pageSize)); err != nil || native.Uint64(header) != id {
		return nil, fmt.Errorf("page %d is missing", id)
	}
	n := 1 + uint64(native.Uint32(header[12:]))
	for i := range n {
		if err := c.claim(id + i); err != nil {
			return nil, err
		}
	}
	page := make([]byte, n*c.pageSize)
	_, err := c.file.ReadAt(page, int64(id*c.pageSize))
	return page, err
}

// A span is the least and the greatest key under a node. Both are nil if it has none.
type span struct{ first, last []byte }

// tree checks a page, and all below it.
func (c pageChecker) tree(id uint64) (span, error) {
	page, err := c.read(id)
	if err != nil {
		return span{}, err
	}
	return c.node(page, false)
}

var (
	errBounds = errors.New("a page's contents do not fit it")
	errKeys   = errors.New("a page's keys are out of place")
)

// node checks a branch or a leaf, and all below it. An inline one lies within a value.
func (c pageChecker) node(page []byte, inline bool) (all span, err error) {
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || inline || count == 0) || pageHeaderLen+count*elementLen > len(page) {
		return span{}, errBounds
	}
	for i := range count {
		var s span
		if e := page[pageHeaderLen+i*elementLen:]; kind == branchPage {
			s, err = c.branchElement(e)
		} else {
			s, err = c.leafElement(e, inline)
		}
		if err != nil {
			return span{}, err
		} else if bytes.Compare(s.first, all.last) <= 0 { // also for an empty key
			return span{}, errKeys
		} else if i == 0 {
			all.first = s.first
		}
		all.last = s.last
	}
	return all, nil
}

// field returns the nth 32 bits of an element.
func field(e []byte, n int) uint64 { return uint64(native.Uint32(e[4*n:])) }

// branchElement checks the offset and length of a key, and the page that it leads to.
func (c pageChecker) branchElement(e []byte) (span, error) {
	start, end := field(e, 0), field(e, 0)+field(e, 1)
	if end > uint64(len(e)) {
		return span{}, errBounds
	}
	s, err := c.tree(native.Uint64(e[8:]))
	if err == nil && !bytes.Equal(s.first, e[start:end]) { // by this bbolt finds a child to replace
		err = errKeys
	}
	return s, err
}

// leafElement checks flags, an offset, and the lengths of a key and a value.
func (c pageChecker) leafElement(e []byte, inline bool) (_ span, err error) {
	start, end := field(e, 1), field(e, 1)+field(e, 2)
	if end+field(e, 3) > uint64(len(e)) {
		return span{}, errBounds
	}
	switch flags, value := field(e, 0), e[end:end+field(e, 3)]; {
	case flags == 0:
	case flags != bucketFlag || len(value) < bucketLen || inline:
		err = errBounds
	case native.Uint64(value) != 0:
		_, err = c.tree(native.Uint64(value))
	case len(value) < bucketLen+pageHeaderLen || native.Uint64(value[bucketLen:]) != 0: // bbolt would free that page
		err = errBounds
	default:
		_, err = c.node(value[bucketLen:], true)
	}
	return span{e[start:end], e[start:end]}, err
}

// freelist checks that no page which would be written over is in use.
func (c pageChecker) freelist(id uint64) error {
	page, err := c.read(id)
	if err != nil {
		return err
	}
	count, ids := uint64(native.Uint16(page[10:])), page[pageHeaderLen:]
	if count == 0xffff { // the true count comes first
		count, ids = native.Uint64(ids), ids[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(ids)/8) {
		return errBounds
	}
	for i := range count {
		if err := c.claim(native.Uint64(ids[8*i:])); err != nil {
			return err
		}
	}
	return nil
}
