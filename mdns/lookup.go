package mdns

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns/internal/engine"
)

// LookupHost returns the addresses of a host, such as "box.local" or "box", IPv4
// first. An IPv6 link-local address has its link as its zone. Multicast DNS never
// says that a name does not exist, so ctx should have a deadline.
func (n *Node) LookupHost(ctx context.Context, host string) ([]netip.Addr, error) {
	name, err := parseHost(host)
	if err != nil {
		return nil, fmt.Errorf("mdns: %w", err)
	}
	answers, err := n.lookup(ctx, name, dnssd.TypeA, dnssd.TypeAAAA)
	if err != nil {
		return nil, err
	}
	var addrs []netip.Addr
	for _, a := range answers {
		addr, _ := a.Record.Addr()
		addrs = append(addrs, engine.Zoned(addr, a.Link))
	}
	if len(addrs) == 0 {
		return nil, &net.DNSError{Err: "no such host", Name: name.String(), IsNotFound: true}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs), nil
}

// Lookup returns the records of one name and type, or of any type for
// [dnssd.TypeANY], with the TTLs that they have left. The name must be in the
// local domain or a reverse one.
//
// It answers from the cache if it can. Otherwise it asks on every link until an
// answer comes or ctx is done; for PTR records, of which many devices may have
// some, it listens for at least 300 ms. If the name's owner denies having such
// records, Lookup returns none and no error.
func (n *Node) Lookup(ctx context.Context, name dnssd.Name, t dnssd.RecordType) ([]dnssd.Record, error) {
	answers, err := n.lookup(ctx, name, t)
	return recordsOf(answers), err
}

// Cached returns the records that [Node.Lookup] would return at once, and sends
// nothing.
func (n *Node) Cached(name dnssd.Name, t dnssd.RecordType) (records []dnssd.Record) {
	_ = n.do(func(now engine.Time) error {
		records = recordsOf(n.engine.Cached(now, name, t))
		return nil
	})
	return records
}

func (n *Node) lookup(ctx context.Context, name dnssd.Name, types ...dnssd.RecordType) ([]engine.Answer, error) {
	result := make(chan []engine.Answer, 1)
	var lookup *engine.Lookup
	err := n.do(func(now engine.Time) (err error) {
		lookup, err = n.engine.Lookup(now, name, types, func(answers []engine.Answer) { result <- answers })
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("mdns: %w", err)
	}
	select {
	case answers := <-result:
		return answers, nil
	case <-n.done:
		return nil, errClosed
	case <-ctx.Done():
		_ = n.do(func(now engine.Time) error {
			lookup.Stop(now)
			return nil
		})
		return nil, fmt.Errorf("mdns: no answer for %v: %w", name, ctx.Err())
	}
}

// recordsOf returns the records of answers, once each whatever their links.
func recordsOf(answers []engine.Answer) []dnssd.Record {
	var records []dnssd.Record
	seen := make(map[dnssd.Record]bool)
	for _, a := range answers {
		if key := (dnssd.Record{Type: a.Record.Type, Data: a.Record.Data}); !seen[key] {
			seen[key], records = true, append(records, a.Record)
		}
	}
	return records
}
