// Package fakedc is a discovery controller for tests of clients. It shares no code
// with the product, and misbehaves as it is told.
package fakedc

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
)

var le = binary.LittleEndian

// A Command is a submission queue entry.
type Command [64]byte

// Opcodes.
const (
	GetLog      = 0x02
	identify    = 0x06
	SetFeatures = 0x09
	AsyncEvent  = 0x0c
	KeepAlive   = 0x18
	DIM         = 0x21
	fabrics     = 0x7f
)

// Reads reports whether c is a Get Log Page for the given log.
func (c Command) Reads(log byte) bool { return c[0] == GetLog && c[40] == log }

// Offset returns the offset of a Get Log Page.
func (c Command) Offset() int { return int(le.Uint64(c[48:])) }

// Len returns the length of a Get Log Page.
func (c Command) Len() int { return 4 * (int(le.Uint32(c[42:])) + 1) }

// A Reaction is a status with which to refuse a command, or one of the constants.
type Reaction int

// The reactions that are no refusal.
const (
	Perform Reaction = 0
	Ignore  Reaction = -1
	HangUp  Reaction = -2
)

// A Controller is a DDC of NVMe 2.1 with every optional step, unless its fields,
// which are set before Serve, say otherwise.
type Controller struct {
	// Fails picks the commands that get Reaction. If Times is not zero, only so many do.
	Fails    func(Command) bool
	Reaction Reaction
	Times    int

	Old       bool // it reports NVMe 1.3, with no DCTYPE
	NoEvents  bool // OAES is clear
	NoOffsets bool // the extended data bit of LPA is clear
	MDTS      byte
	Caches    bool // a connection keeps the first log that it read

	// Data, if it is set, gives the answer to a read of the discovery log.
	Data func(log []byte, offset, n int) []byte

	mu                     sync.Mutex
	volumes, generation    int
	failed, accepted, dims int
	conns                  map[*conn]bool
}

type conn struct {
	net.Conn
	cached   map[bool][]byte // by whether it is extended
	requests []Command       // for events
	due      bool            // an event awaits a request
}

// Serve accepts connections until l is closed.
func (c *Controller) Serve(l net.Listener) {
	for {
		nc, err := l.Accept()
		if err != nil {
			return
		}
		go c.serve(&conn{Conn: nc, cached: make(map[bool][]byte)})
	}
}

// Counts returns how many commands were made to fail, how many connections were
// accepted, and how many registrations.
func (c *Controller) Counts() (failed, accepted, registered int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.failed, c.accepted, c.dims
}

// SetVolumes makes the log list n subsystems, from Volume(0) on, and sends the event.
func (c *Controller) SetVolumes(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.volumes = n
	c.generation++
	for k := range c.conns {
		k.due = true
		k.notify()
	}
}

// Volume returns the name of a subsystem.
func Volume(i int) string { return fmt.Sprintf("nqn.2026-01.org.example:vol%05d", i) }

// Label is the label of every extended entry.
const Label = "rack"

func (c *Controller) serve(k *conn) {
	c.mu.Lock()
	if c.accepted++; c.conns == nil {
		c.conns = make(map[*conn]bool)
	}
	c.conns[k] = true
	c.mu.Unlock()
	for open := true; open; {
		pdu, err := k.receive()
		c.mu.Lock()
		if open = err == nil && c.handle(k, pdu); !open {
			delete(c.conns, k)
			k.Close()
		}
		c.mu.Unlock()
	}
}

func (k *conn) receive() ([]byte, error) {
	pdu := make([]byte, 8)
	if _, err := io.ReadFull(k, pdu); err != nil {
		return nil, err
	}
	pdu = append(pdu, make([]byte, le.Uint32(pdu[4:])-8)...)
	_, err := io.ReadFull(k, pdu[8:])
	return pdu, err
}

// handle answers a PDU, and reports whether the connection goes on.
func (c *Controller) handle(k *conn, pdu []byte) bool {
	const icReq, icResp, capsule = 0, 1, 4
	if pdu[0] == icReq {
		k.send(icResp, 0, slices.Concat([]byte{0, 0, 0, 0, 0, 0, 2, 0}, make([]byte, 112)), nil)
		return true
	} else if pdu[0] != capsule {
		return false
	}
	cmd, reaction := Command(pdu[8:]), Perform
	if c.Fails != nil && c.Fails(cmd) && (c.Times == 0 || c.failed < c.Times) {
		c.failed++
		reaction = c.Reaction
	}
	switch reaction {
	case Perform:
		c.perform(k, cmd)
	case Ignore, HangUp:
	default:
		k.complete(cmd, uint16(reaction), 0)
	}
	return reaction != HangUp
}

func (c *Controller) perform(k *conn, cmd Command) {
	switch {
	case cmd[0] == identify:
		k.deliver(cmd, c.identity())
	case cmd[0] == AsyncEvent:
		k.requests = append(k.requests, cmd)
		k.notify()
	case cmd.Reads(0x00):
		logs := make([]byte, 1024)
		le.PutUint32(logs[4*0x70:], 7<<16|1)
		le.PutUint32(logs[4*0x71:], 1<<16|1)
		k.deliver(cmd, logs)
	case cmd.Reads(0x70):
		extended := cmd[41]&1 != 0
		if k.cached[extended] == nil || !c.Caches {
			k.cached[extended] = c.log(extended)
		}
		data := c.Data
		if data == nil {
			data = Slice
		}
		k.deliver(cmd, data(k.cached[extended], cmd.Offset(), cmd.Len()))
	case cmd.Reads(0x71):
		k.deliver(cmd, make([]byte, cmd.Len()))
	case cmd[0] == DIM:
		c.dims++
		k.complete(cmd, 0, 0)
	default:
		k.complete(cmd, 0, 1) // which is also a controller ID, and CSTS.RDY
	}
}

// Slice returns n bytes of log from offset, with zeros past its end.
func Slice(log []byte, offset, n int) []byte {
	b := make([]byte, n)
	copy(b, log[min(offset, len(log)):])
	return b
}

func (c *Controller) identity() []byte {
	b := make([]byte, 4096)
	b[77] = c.MDTS
	if le.PutUint32(b[80:], 0x01_03_00); !c.Old {
		le.PutUint32(b[80:], 0x02_01_00)
		b[111], b[1806] = 2, 1
	}
	if !c.NoEvents {
		b[95] = 0x80
	}
	if !c.NoOffsets {
		b[261] = 4
	}
	copy(b[768:], "nqn.2014-08.org.nvmexpress.discovery")
	return b
}

func (c *Controller) log(extended bool) []byte {
	b := make([]byte, 1024)
	le.PutUint64(b, uint64(c.generation))
	le.PutUint64(b[8:], uint64(c.volumes))
	for i := range c.volumes {
		e := make([]byte, 1024)
		copy(e, []byte{3, 1, 2, 0, 1, 0, 0xff, 0xff, 32, 0})
		copy(e[32:64], append([]byte("4420"), bytes.Repeat([]byte(" "), 32)...))
		copy(e[256:], Volume(i))
		copy(e[512:], "192.0.2.1")
		if b = append(b, e...); extended {
			b = append(append(le.AppendUint32(b, 1040), 1, 0, 0, 0, 2, 0, 4, 0), Label...)
		}
	}
	if extended {
		b[18] = 1
		le.PutUint32(b[20:], uint32(len(b)))
	}
	return b
}

func (k *conn) notify() {
	if k.due && len(k.requests) > 0 {
		k.complete(k.requests[0], 0, 0x70_f0_02)
		k.due, k.requests = false, k.requests[1:]
	}
}

func (k *conn) complete(cmd Command, status uint16, result uint32) {
	const response = 5
	cqe := make([]byte, 16)
	le.PutUint32(cqe, result)
	copy(cqe[12:14], cmd[2:])
	le.PutUint16(cqe[14:], status<<1)
	k.send(response, 0, cqe, nil)
}

func (k *conn) deliver(cmd Command, data []byte) {
	const c2hData, lastAndSuccess = 7, 0x0c
	fields := make([]byte, 16)
	copy(fields[:2], cmd[2:])
	le.PutUint32(fields[8:], uint32(len(data)))
	k.send(c2hData, lastAndSuccess, fields, data)
}

func (k *conn) send(kind, flags byte, fields, data []byte) {
	header := []byte{kind, flags, byte(8 + len(fields)), 0}
	if len(data) > 0 {
		header[3] = header[2]
	}
	header = le.AppendUint32(header, uint32(8+len(fields)+len(data)))
	_, _ = k.Write(slices.Concat(header, fields, data)) // The next read fails too.
}
