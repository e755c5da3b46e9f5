package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
)

// A Server is a discovery subsystem: it gives each connection a discovery
// controller. Its methods are safe for concurrent use, and none waits for a
// peer.
//
// A peer that has read a log's header is served that generation to the end, and once
// more when it checks the header, however the log changes meanwhile. It starts over
// only if it pauses for [ServerConfig.Timeout], or if the generations that are being
// read take more than 64 MiB beside the current one.
//
// After a change event a peer gets no other for that log until it reads with
// RAE clear or, as a concession to libnvme 1.3, reads to the log's end.
type Server struct {
	logSlot
	cfg    ServerConfig
	logs   *logs.Set[Peer] // the set in logSlot
	guard  *inband.Guard   // nil without secrets and TLS keys
	events atomic.Uint64
	zones  zoneTable

	ctx    context.Context // ends at Close, under mu
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu        sync.Mutex
	listeners map[*net.Listener]struct{}
	sessions  map[uint16]*session // by controller ID
	lastID    uint16
	aliases   []fabrics.NQN
	stats     ServerStats
}

type logSlot = logs.Slot[Peer]

// ServerStats counts what a [Server] has done since it was made.
type ServerStats struct {
	Conns    int    // connections open now
	Accepted uint64 // connections taken on
	Refused  uint64 // connections closed at once because of MaxConns
	Broken   uint64 // connections ended by a protocol error
	TimedOut uint64 // connections ended because the peer stalled or was idle for too long
	Events   uint64 // change events sent
}

// NewServer returns a server whose logs are empty. Set them before calling
// Serve if hosts may be waiting: they drop storage that a log does not list.
//
// The error for a bad setting wraps [fabrics.ErrInvalid] and names the field.
func NewServer(cfg ServerConfig) (*Server, error) {
	cfg, err := cfg.complete()
	if err != nil {
		return nil, err
	}
	s := &Server{cfg: cfg, listeners: make(map[*net.Listener]struct{}), sessions: make(map[uint16]*session)}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	if cfg.Credentials != nil || cfg.TLSKeys != nil {
		s.guard = inband.NewGuard()
	}
	s.logs = logs.Of(&s.logSlot)
	s.logs.Entries, s.logs.Hosts = logs.New[fabrics.Entry, Peer](), logs.New[fabrics.HostEntry, Peer]()
	if err := s.SetAliases(cfg.Aliases); err != nil {
		return nil, err
	}
	return s, nil
}

// SetEntries replaces the discovery log with a copy of entries and, unless that
// changes nothing, notifies every persistent peer, even one whose filter hides
// the change. An invalid entry, or more than MaxEntries ([ErrNoResources]),
// leaves the log as it was.
func (s *Server) SetEntries(entries []fabrics.Entry) error {
	return setLog(s, s.logs.Entries, nvme.LogDiscovery, entries, nil)
}

// SetHostEntries is [Server.SetEntries] for the host discovery log.
func (s *Server) SetHostEntries(entries []fabrics.HostEntry) error {
	return setLog(s, s.logs.Hosts, nvme.LogHostDiscovery, entries, nil)
}

// SetFilteredEntries is [Server.SetEntries] with a filter that belongs to these
// entries, for a view that rests on more than an entry holds. The filter is as
// [ServerConfig.Filter], which applies too, but its test takes an index into
// entries. Entries and filter are replaced in one step, so no read has one without
// the other. Peers are notified even of equal entries, unless this filter and the
// last are both nil.
func (s *Server) SetFilteredEntries(entries []fabrics.Entry, filter func(Peer, LogOptions) func(i int) bool) error {
	return setLog(s, s.logs.Entries, nvme.LogDiscovery, entries, filter)
}

// SetFilteredHostEntries is [Server.SetFilteredEntries] for the host discovery log.
func (s *Server) SetFilteredHostEntries(entries []fabrics.HostEntry, filter func(Peer, LogOptions) func(i int) bool) error {
	return setLog(s, s.logs.Hosts, nvme.LogHostDiscovery, entries, filter)
}

func setLog[E logs.Entry[E]](s *Server, log *logs.Log[E, Peer], id nvme.LogID, entries []E, filter func(Peer, LogOptions) func(int) bool) error {
	if len(entries) > s.cfg.MaxEntries {
		return fmt.Errorf("%w: %d entries, and MaxEntries is %d", ErrNoResources, len(entries), s.cfg.MaxEntries)
	}
	if filter == nil {
		return log.Replace(entries, nil)
	}
	return log.Replace(entries, func(p Peer, lsp uint8) logs.Test[E] {
		test := filter(p, logOptions(id, lsp))
		if test == nil {
			return nil
		}
		return func(it *logs.Item[E]) bool { return test(int(it.Place.Rank)) }
	})
}

// Refresh starts a new generation of both logs and notifies peers, for when the
// entries are the same but the filters' answers are not.
func (s *Server) Refresh() {
	s.logs.Entries.Refresh()
	s.logs.Hosts.Refresh()
}

// Serve accepts connections on l until it fails or the server is closed, and
// then closes l. It always returns an error, which is [net.ErrClosed] after
// Close. One server may serve several listeners at once.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	s.mu.Lock()
	if s.ctx.Err() != nil {
		s.mu.Unlock()
		return net.ErrClosed
	}
	s.listeners[&l] = struct{}{}
	s.wg.Add(1)
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		delete(s.listeners, &l)
		s.mu.Unlock()
		s.wg.Done()
	}()

	for failures := 0; s.ctx.Err() == nil; {
		conn, err := l.Accept()
		if err == nil {
			failures = 0
			s.start(conn)
			continue
		}
		if s.ctx.Err() != nil {
			break
		}
		// Running out of descriptors is temporary; a listener's deadline is not.
		var passing interface{ Temporary() bool }
		if !errors.As(err, &passing) || !passing.Temporary() || errors.Is(err, os.ErrDeadlineExceeded) {
			return fmt.Errorf("nvmetcp: %w", err)
		}
		failures++
		pause := wait.Backoff{First: 5 * time.Millisecond, Limit: time.Second}.After(failures)
		s.cfg.Logger.Warn("cannot accept a connection", "err", err, "retry", pause)
		_ = wait.Sleep(s.ctx, pause) // the loop looks at the context
	}
	return net.ErrClosed
}

// start gives conn a controller ID and a goroutine, if there is room.
func (s *Server) start(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil || len(s.sessions) >= s.room() {
		s.stats.Refused++
		conn.Close()
		return
	}
	// IDs are used in rotation, because Linux refuses an ID that it has not released yet.
	for {
		if s.logs.Serial != nil {
			s.lastID = uint16(s.logs.Serial() % nvme.MaxControllerID)
		}
		if s.lastID = s.lastID%nvme.MaxControllerID + 1; s.sessions[s.lastID] == nil {
			break
		}
	}
	c := newSession(s, conn, s.lastID)
	s.sessions[c.id] = c
	s.stats.Accepted++
	s.wg.Go(func() {
		err := c.run()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.sessions, c.id)
		switch {
		case errors.Is(err, ErrProtocol):
			s.stats.Broken++
		case errors.Is(err, os.ErrDeadlineExceeded):
			s.stats.TimedOut++
		}
	})
}

// Stats returns the counters.
func (s *Server) Stats() ServerStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	stats.Conns, stats.Events = len(s.sessions), s.events.Load()
	return stats
}

// Close closes every listener and connection, and waits for the hooks and
// goroutines to finish. It may be called more than once, and returns nil.
func (s *Server) Close() error {
	s.mu.Lock()
	s.cancel()
	for l := range s.listeners {
		(*l).Close()
	}
	for _, c := range s.sessions {
		c.socket.Close()
	}
	s.mu.Unlock()
	s.wg.Wait()
	return nil
}
