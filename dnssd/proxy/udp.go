package proxy

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// maxDatagrams are worked on at once. It leaves room beside those that wait.
const maxDatagrams = 2 * maxWaiting

// serveUDP answers until the server is closed, and closes conn after the last reply.
// A [dns.Server] would start goroutines without limit, and stop for good at a failed
// read, which on Windows any datagram larger than its buffer causes.
func (s *Server) serveUDP(conn *net.UDPConn) {
	var pending sync.WaitGroup
	defer conn.Close()
	defer pending.Wait()
	defer context.AfterFunc(s.link.ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()

	buf, slots := make([]byte, dns.MaxMsgSize), make(chan struct{}, maxDatagrams)
	for {
		n, session, err := dns.ReadFromSessionUDP(conn, buf)
		if s.link.ctx.Err() != nil {
			return
		} else if err != nil {
			s.cfg.Logger.Debug("cannot receive", "err", err)
			time.Sleep(failurePause)
			continue
		}
		packed, client := slices.Clone(buf[:min(n, maxRequest+1)]), addrPort(session.RemoteAddr()).Addr().WithZone("")
		slots <- struct{}{}
		pending.Go(func() {
			defer func() { <-slots }()
			if reply := s.handle(packed, client, true); reply != nil {
				if _, err := dns.WriteToSessionUDP(conn, reply, session); err != nil {
					s.cfg.Logger.Debug("reply not sent", "client", client, "err", err)
				}
			}
		})
	}
}

// askDestinations has conn tell the address that each question was sent to, so that
// the reply comes from it. Only one family may apply, and on Windows neither.
func askDestinations(conn *net.UDPConn) {
	_ = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst|ipv6.FlagInterface, true)
	_ = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst|ipv4.FlagInterface, true)
}
