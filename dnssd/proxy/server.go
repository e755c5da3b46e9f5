package proxy

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/miekg/dns"
)

const udpSize = 1232 // fits any IPv6 path without fragments

// A Server is a running discovery proxy. It is safe for concurrent use.
//
// It holds up to 256 TCP connections and 1,024 questions that wait for the link,
// and browses for up to 64 service types and subtypes. It works on up to 32
// questions of one connection at a time, and answers each when it is ready.
type Server struct {
	cfg  Config
	link *link
	addr netip.AddrPort

	udp       *dns.Server
	wg        sync.WaitGroup
	closeOnce sync.Once

	questions, refused atomic.Uint64
}

// Listen starts a proxy for the link of source, on UDP and TCP at address, such as
// ":53" or "192.0.2.1:5300"; ctx bounds this call only. The error for a bad cfg
// wraps [dnssd.ErrInvalid].
func Listen(ctx context.Context, address string, source Source, cfg Config) (*Server, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	tcp, udp, err := listen(ctx, address)
	if err != nil {
		return nil, err
	}
	s := &Server{cfg: cfg, link: newLink(source, cfg.QueryRate), addr: addrPort(tcp.Addr())}
	started := make(chan error, 2)
	s.udp = &dns.Server{PacketConn: udp, UDPSize: udpSize, Handler: dns.HandlerFunc(s.serveUDP), NotifyStartedFunc: func() { started <- nil }}
	s.wg.Go(func() {
		err := s.udp.ActivateAndServe()
		if started <- err; err != nil {
			cfg.Logger.Error("the discovery proxy has stopped", "err", err)
		}
	})
	if err := <-started; err != nil {
		s.Close()
		tcp.Close()
		udp.Close()
		return nil, err
	}
	s.wg.Go(func() { s.serveTCP(tcp) })
	return s, nil
}

// listen opens both protocols on one port.
func listen(ctx context.Context, address string) (net.Listener, net.PacketConn, error) {
	var lc net.ListenConfig
	for tries := 1; ; tries++ {
		tcp, err := lc.Listen(ctx, "tcp", address)
		if err != nil {
			return nil, nil, err
		}
		udp, err := lc.ListenPacket(ctx, "udp", tcp.Addr().String())
		if err == nil {
			return tcp, udp, nil
		}
		tcp.Close()
		// A port that the system chose for TCP may be taken for UDP.
		if _, port, _ := net.SplitHostPort(address); port != "0" && port != "" || tries == 10 {
			return nil, nil, err
		}
	}
}

// Addr returns the address that the server listens on.
func (s *Server) Addr() netip.AddrPort { return s.addr }

// Close stops the server and waits for its goroutines. Questions that still wait
// get SERVFAIL. It does not close the source, and may be called more than once.
func (s *Server) Close() (err error) {
	s.closeOnce.Do(func() {
		s.link.close()
		if s.udp != nil {
			err = s.udp.Shutdown()
		}
		s.wg.Wait()
	})
	return err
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

func (s *Server) serveUDP(w dns.ResponseWriter, req *dns.Msg) {
	size := dns.MinMsgSize
	if opt := req.IsEdns0(); opt != nil {
		size = min(max(int(opt.UDPSize()), size), udpSize)
	}
	client := addrPort(w.RemoteAddr()).Addr().WithZone("")
	reply := s.respond(req, client)
	fit(reply, size)
	if err := w.WriteMsg(reply); err != nil {
		s.cfg.Logger.Debug("reply not sent", "client", client, "err", err)
	}
}

// fit makes m fit in size bytes. Additional records go first, and all together, so
// that no set is left in part. If that is not enough, the answers go too and the
// client is told to use TCP (RFC 2181 §9).
func fit(m *dns.Msg, size int) {
	m.Compress = true
	if m.Len() <= size {
		return
	}
	opt := m.IsEdns0()
	if m.Extra = nil; opt != nil {
		m.Extra = []dns.RR{opt}
	}
	if m.Len() > size {
		m.Answer, m.Ns, m.Truncated = nil, nil, true
	}
}

func addrPort(a net.Addr) netip.AddrPort {
	ap, _ := netip.ParseAddrPort(a.String()) // it is that of a UDP or TCP socket
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port())
}
