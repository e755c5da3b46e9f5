package endpoint

import (
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Key is what tells entries apart in a log, but for rare details.
type Key struct {
	nqn       fabrics.NQN
	transport fabrics.Transport
	addr      netip.AddrPort
}

// KeyOf returns the key of e.
func KeyOf(e fabrics.Entry) Key { return Key{e.NQN, e.Transport, Plain(e).Addr} }

// Plain returns e as another machine reads it: without a zone or a mapped
// address, and without the flag that only a CDC sets.
func Plain(e fabrics.Entry) fabrics.Entry {
	e.Addr, e.NotConnected = netip.AddrPortFrom(e.Addr.Addr().WithZone("").Unmap(), e.Addr.Port()), false
	return e
}
