package boltstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
)

// bbolt trusts its pages. Given a wrong count or offset it panics, faults on the
// mapping, or loops until memory runs out, and so does its own Tx.Check. So before
// it reads a file, checkPages makes sure that it will stay within bounds.
//
// These are the parts of bbolt's file format, version 2, that this takes.
const (
	pageHeaderLen = 16 // number (8), kind (2), count (2), further pages (4)
	elementLen    = 16
	bucketLen     = 16 // root page (8), sequence (8); with no root, a leaf follows

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10
	bucketFlag   = 0x01 // of a leaf's element

	offMetaRoot     = pageHeaderLen + 16
	offMetaFreelist = pageHeaderLen + 32
	offMetaPages    = pageHeaderLen + 40
	offMetaTx       = pageHeaderLen + 48
	offMetaSum      = pageHeaderLen + 56
)

var native = binary.NativeEndian

type pageChecker struct {
	file     io.ReaderAt
	pageSize uint64
	used     []bool
}

// checkPages checks the shape of a database whose size and page size are given.
func checkPages(file io.ReaderAt, size, pageSize uint64) error {
	var meta []byte
	for i := range uint64(2) {
		m := make([]byte, offMetaSum+8)
		if _, err := file.ReadAt(m, int64(i*pageSize)); err != nil {
			return err
		}
		// With one meta page bad, bbolt would go back a transaction in silence.
		sum := fnv.New64a()
		sum.Write(m[pageHeaderLen:offMetaSum])
		if native.Uint64(m) != i || native.Uint16(m[8:]) != metaPage || sum.Sum64() != native.Uint64(m[offMetaSum:]) {
			return fmt.Errorf("meta page %d is bad", i)
		}
		if meta == nil || native.Uint64(m[offMetaTx:]) > native.Uint64(meta[offMetaTx:]) {
			meta = m
		}
	}
	pages := native.Uint64(meta[offMetaPages:])
	if pages > size/pageSize {
		return fmt.Errorf("%d of %d pages are left", size/pageSize, pages)
	}
	c := pageChecker{file, pageSize, make([]bool, pages)}
	if err := c.tree(native.Uint64(meta[offMetaRoot:])); err != nil {
		return err
	}
	return c.freelist(native.Uint64(meta[offMetaFreelist:]))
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

func (c pageChecker) tree(id uint64) error {
	page, err := c.read(id)
	if err != nil {
		return err
	}
	return c.node(page, false)
}

var errBounds = errors.New("a page's contents do not fit it")

// node checks a branch or a leaf, and all below it.
func (c pageChecker) node(page []byte, inline bool) error {
	if len(page) < pageHeaderLen {
		return errBounds
	}
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || inline || count == 0) || pageHeaderLen+count*elementLen > len(page) {
		return errBounds
	}
	for i := range count {
		e := page[pageHeaderLen+i*elementLen:]
		field := func(n int) uint64 { return uint64(native.Uint32(e[4*n:])) }
		var err error
		switch value := field(1) + field(2); {
		case kind == branchPage && field(0)+field(1) <= uint64(len(e)): // offset, key length, page
			err = c.tree(native.Uint64(e[8:]))
		case kind == branchPage, value+field(3) > uint64(len(e)): // flags, offset, key length, value length
			err = errBounds
		case field(0) == 0:
		case field(0) != bucketFlag || field(3) < bucketLen || inline:
			err = errBounds
		case native.Uint64(e[value:]) == 0:
			err = c.node(e[value+bucketLen:value+field(3)], true)
		default:
			err = c.tree(native.Uint64(e[value:]))
		}
		if err != nil {
			return err
		}
	}
	return nil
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
