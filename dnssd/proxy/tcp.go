package proxy

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/netutil"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

const (
	maxConns     = 256
	maxPipelined = 32 // questions of one connection that are worked on at once

	firstTimeout = 2 * time.Second
	idleTimeout  = 10 * time.Second
	writeTimeout = 2 * time.Second
	failurePause = 100 * time.Millisecond
)

// serveTCP takes connections until the server is closed. A [dns.Server] would answer
// the questions of each in order, so that one which waits for the link held up the
// rest, even those that must be answered at once (RFC 8766 §6.4, RFC 7766 §6.2.1.1).
func (s *Server) serveTCP(l net.Listener) {
	l = netutil.LimitListener(l, maxConns)
	s.wg.Go(func() {
		<-s.link.ctx.Done()
		l.Close()
	})
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of file descriptors, for now
			s.cfg.Logger.Debug("connection not accepted", "err", err)
			time.Sleep(failurePause)
			continue
		}
		s.wg.Go(func() { s.serveConn(conn) })
	}
}

// serveConn reads questions until conn is idle, and closes it after the last reply.
func (s *Server) serveConn(conn net.Conn) {
	var (
		stream  = &dns.Conn{Conn: conn}
		client  = addrPort(conn.RemoteAddr()).Addr().WithZone("")
		slots   = make(chan struct{}, maxPipelined)
		writing wait.Mutex
		pending sync.WaitGroup
	)
	send := func(reply []byte) {
		_ = writing.Lock(context.Background()) // the write's deadline bounds the wait
		defer writing.Unlock()
		_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // if it fails, so does the write
		if _, err := stream.Write(reply); err != nil {
			s.cfg.Logger.Debug("reply not sent", "client", client, "err", err)
			conn.Close() // a part may have gone
		}
	}
	defer conn.Close()
	defer pending.Wait()
	defer context.AfterFunc(s.link.ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()

	for timeout := firstTimeout; ; timeout = idleTimeout {
		// In this order, so that the deadline that Close sets is not lost.
		if conn.SetReadDeadline(time.Now().Add(timeout)) != nil || s.link.ctx.Err() != nil {
			return
		}
		packed, err := stream.ReadMsgHeader(nil)
		if err != nil {
			return
		}
		slots <- struct{}{}
		pending.Go(func() {
			if reply := s.handle(packed, client, false); reply != nil {
				send(reply)
			}
			<-slots
		})
	}
}
