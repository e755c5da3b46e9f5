//go:build !linux

package link

import (
	"net"

	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// A reader receives one packet with each system call.
type reader struct {
	conn    *net.UDPConn
	deliver packetFunc
	data    [medium.MaxPacket]byte
	control [maxControl]byte
}

func newReader(c *net.UDPConn, deliver packetFunc) *reader {
	return &reader{conn: c, deliver: deliver}
}

// read waits for a packet and delivers it.
func (r *reader) read() error {
	n, controlLen, _, src, err := r.conn.ReadMsgUDPAddrPort(r.data[:], r.control[:])
	if err == nil {
		r.deliver(r.data[:n], r.control[:controlLen], src)
	}
	return err
}
