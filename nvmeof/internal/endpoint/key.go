package endpoint

import (
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Key is what a CDC files an entry under (Figure 497).
type Key struct {
	NQN          fabrics.NQN
	Addr         netip.AddrPort
	transport    fabrics.Transport
	security     fabrics.Security
	partitionKey uint16
}

// KeyOf returns the key of e.
func KeyOf(e fabrics.Entry) Key {
	return Key{e.NQN, Plain(e).Addr, e.Transport, e.Security, e.PartitionKey}
}

// Plain returns e as another machine reads it: without a zone or a mapped
// address, and without the flag that only a CDC sets.
func Plain(e fabrics.Entry) fabrics.Entry {
	e.Addr, e.NotConnected = netip.AddrPortFrom(e.Addr.Addr().WithZone("").Unmap(), e.Addr.Port()), false
	return e
}
