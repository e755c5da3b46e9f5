package netmon

import (
	"encoding/binary"
	"errors"
	"iter"
	"slices"

	"golang.org/x/sys/unix"
)

// Netlink is in the machine's byte order, and pads to four bytes; see netlink(7).
var native = binary.NativeEndian

func align(n int) int { return (n + 3) &^ 3 }

// A table is the reply to a request for a dump.
type table struct {
	rows   [][]byte // messages without their netlink headers
	spoilt bool     // it changed while it was read
	done   bool
}

// maxReads is how often a table is read while it keeps changing.
const maxReads = 10

// readWhole returns the rows of a table. A change while it is read can hide
// an entry that did not change, and a sound link would then seem to have gone.
// If every try is spoilt the last must do: the change wakes the source as well.
func readWhole(read func() (table, error)) ([][]byte, error) {
	for try := 1; ; try++ {
		if t, err := read(); err != nil || !t.spoilt || try == maxReads {
			return t.rows, err
		}
	}
}

// dump asks for a table. syscall.NetlinkRIB would read only a page of each
// datagram, and take a table that the kernel gave up on for a whole one.
func dump(request uint16, body []byte) (t table, err error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return t, err
	}
	defer unix.Close(fd)
	header, _ := binary.Append(nil, native, unix.NlMsghdr{ // it has a fixed size
		Len: uint32(unix.NLMSG_HDRLEN + len(body)), Type: request, Flags: unix.NLM_F_REQUEST | unix.NLM_F_DUMP,
	})
	// Once connected, the socket takes messages from the kernel alone.
	if err = unix.Connect(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err == nil {
		_, err = unix.Write(fd, slices.Concat(header, body))
	}
	for err == nil && !t.done {
		var datagram []byte
		if datagram, err = receive(fd); err == nil {
			err = t.add(datagram)
		} else if errors.Is(err, unix.EINTR) {
			err = nil
		}
	}
	return t, err
}

// receive returns the next datagram, whatever its size.
func receive(fd int) ([]byte, error) {
	n, _, err := unix.Recvfrom(fd, nil, unix.MSG_PEEK|unix.MSG_TRUNC)
	if err != nil {
		return nil, err
	}
	b := make([]byte, n)
	_, err = unix.Read(fd, b)
	return b, err
}

// add takes the messages of one datagram.
func (t *table) add(b []byte) error {
	for len(b) > 0 && !t.done {
		if len(b) < unix.NLMSG_HDRLEN {
			return unix.EBADMSG
		}
		size, kind, flags := int(native.Uint32(b)), native.Uint16(b[4:]), native.Uint16(b[6:])
		if size < unix.NLMSG_HDRLEN || size > len(b) {
			return unix.EBADMSG
		}
		body := b[unix.NLMSG_HDRLEN:size]
		b = b[min(align(size), len(b)):]
		t.spoilt = t.spoilt || flags&unix.NLM_F_DUMP_INTR != 0
		switch kind {
		case unix.RTM_NEWLINK, unix.RTM_NEWADDR:
			t.rows = append(t.rows, body)
		case unix.NLMSG_DONE, unix.NLMSG_ERROR: // both begin with zero or a negated errno
			if t.done = true; len(body) >= 4 && int32(native.Uint32(body)) < 0 {
				return unix.Errno(-native.Uint32(body))
			}
		}
	}
	return nil
}

// attributes yields the type and value of each struct rtattr that is whole.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			size := int(native.Uint16(b))
			if size < unix.SizeofRtAttr || size > len(b) || !yield(native.Uint16(b[2:]), b[unix.SizeofRtAttr:size]) {
				return
			}
			b = b[min(align(size), len(b)):]
		}
	}
}
