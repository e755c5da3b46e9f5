package proxy

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// A Server is a running discovery proxy. It is safe for concurrent use.
//
// It holds up to 256 TCP connections and 1,024 questions that wait for the link,
// and browses for up to 64 service types and subtypes. It works on up to 32
// questions of one connection at a time, and 2,048 over UDP, and answers each when
// it is ready. A request that is malformed or over 4,096 bytes gets FORMERR.
type Server struct {
	cfg  Config
	link *link
	addr netip.AddrPort

	wg sync.WaitGroup

	questions, refused atomic.Uint64
}

// Listen starts a proxy for the link of source, on UDP and TCP at address, such as
// ":53" or "192.0.2.1:5300"; ctx bounds this call only. The error for a bad
// address or cfg wraps [dnssd.ErrInvalid].
func Listen(ctx context.Context, address string, source Source, cfg Config) (*Server, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	tcp, udp, err := listen(ctx, address)
	if err != nil {
		return nil, err
	}
	s := &Server{cfg: cfg, link: newLink(source, cfg.QueryRate), addr: addrPort(tcp.Addr())}
	askDestinations(udp)
	s.wg.Go(func() { s.serveUDP(udp) })
	s.wg.Go(func() { s.serveTCP(tcp) })
	return s, nil
}

// listen opens both protocols on one port.
func listen(ctx context.Context, address string) (net.Listener, *net.UDPConn, error) {
	_, service, _ := net.SplitHostPort(address)
	port, err := strconv.ParseUint(service, 10, 16)
	if err != nil {
		return nil, nil, fmt.Errorf("%w address %q: give HOST:PORT, such as 192.0.2.1:53 or :53", dnssd.ErrInvalid, address)
	}
	var lc net.ListenConfig
	for tries := 1; ; tries++ {
		tcp, err := lc.Listen(ctx, "tcp", address)
		if err != nil {
			return nil, nil, err
		}
		udp, err := lc.ListenPacket(ctx, "udp", tcp.Addr().String())
		if err == nil {
			return tcp, udp.(*net.UDPConn), nil
		}
		tcp.Close()
		// A port that the system chose for TCP may be taken for UDP.
		if port != 0 || tries == 10 {
			return nil, nil, err
		}
	}
}

// Addr returns the address that the server listens on.
func (s *Server) Addr() netip.AddrPort { return s.addr }

// Close stops the server and waits for its goroutines. Questions that still wait
// get SERVFAIL. It does not close the source, and may be called more than once.
func (s *Server) Close() error {
	s.link.close()
	s.wg.Wait()
	return nil
}

// Stats counts what a server has done since [Listen].
type Stats struct {
	Questions uint64 // received from clients
	Refused   uint64 // of those, from a client or for a name that is not served
	Lookups   uint64 // put to the link
	Limited   uint64 // lookups that were not made or not finished, to keep to a limit
}

// Stats returns the server's counters.
func (s *Server) Stats() Stats {
	return Stats{Questions: s.questions.Load(), Refused: s.refused.Load(), Lookups: s.link.lookups.Load(), Limited: s.link.limited.Load()}
}

func addrPort(a net.Addr) netip.AddrPort {
	ap, _ := netip.ParseAddrPort(a.String()) // it is that of a UDP or TCP socket
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port())
}
