//go:build !linux

package netmon

import (
	"net"
	"net/netip"
)

// A source would tell of changes. Here there is none, so the monitor polls.
type source struct{}

func newSource() (*source, error) { return &source{}, nil }
func (*source) wait() bool        { return false }
func (*source) close()            {}

// Links returns the state of all interfaces.
func Links() ([]Link, error) {
	ifaces, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	const up = net.FlagUp | net.FlagRunning
	links := make([]Link, len(ifaces))
	for i, iface := range ifaces {
		links[i] = Link{
			Index: iface.Index, Name: iface.Name, MTU: iface.MTU,
			Up:        iface.Flags&up == up,
			Multicast: iface.Flags&net.FlagMulticast != 0,
			Loopback:  iface.Flags&net.FlagLoopback != 0,
		}
		addrs, err := iface.Addrs()
		if err != nil {
			return nil, err
		}
		for _, a := range addrs {
			if p, err := netip.ParsePrefix(a.String()); err == nil {
				links[i].Addrs = append(links[i].Addrs, p)
			}
		}
	}
	return links, nil
}
