package cdc

import (
	"context"
	"errors"
	"net"

	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A Term is the time for which one member of a cluster is its CDC. It makes the members
// appear to the fabric as one controller. Package etcdstore has one, and an election of
// your own needs to implement it. Its methods are called from many goroutines.
type Term interface {
	// Held reports whether the term still lasts. It is asked before each write to a peer
	// and after each read, and false ends that connection. It must read the clock itself,
	// because a process that was frozen finds commands in its sockets before its timers
	// fire.
	Held() bool

	// FirstGeneration returns where the generation counters of the logs start. It must be
	// past all that earlier terms have shown.
	FirstGeneration() uint64

	// NextController counts up from where earlier terms have stopped. The controller ID of
	// a new connection is made from it. The CDC accepts no connection while it runs.
	NextController() uint64
}

var errTermOver = errors.New("this member's term as the CDC is over")

// beginTerm gives the term's counters to the server, and fences the pulls.
func (c *CDC) beginTerm(set *logs.Set[nvmetcp.Peer]) {
	term := c.cfg.Term
	set.Entries.StartAt(term.FirstGeneration())
	set.Hosts.StartAt(term.FirstGeneration())
	set.Serial = term.NextController
	c.dialLink = fencedDialer(c.dialLink, term)
	if c.cfg.DialContext != nil {
		c.cfg.DialContext = fencedDialer(c.cfg.DialContext, term)
	}
}

// fenced returns listeners whose connections end with the term, if there is one.
func (c *CDC) fenced(listeners []net.Listener) (fenced []net.Listener) {
	if c.cfg.Term == nil {
		return listeners
	}
	for _, l := range listeners {
		fenced = append(fenced, fencedListener{l, c.cfg.Term})
	}
	return fenced
}

type dialer = func(ctx context.Context, via, address string) (net.Conn, error)

func fencedDialer(dial dialer, term Term) dialer {
	return func(ctx context.Context, via, address string) (net.Conn, error) {
		conn, err := dial(ctx, via, address)
		if err != nil {
			return nil, err
		}
		return fencedConn{conn, term}, nil
	}
}

type fencedListener struct {
	net.Listener
	term Term
}

func (l fencedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return fencedConn{conn, l.term}, nil
}

type fencedConn struct {
	net.Conn
	term Term
}

func (c fencedConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if !c.term.Held() {
		return 0, errTermOver
	}
	return n, err
}

func (c fencedConn) Write(b []byte) (int, error) {
	if !c.term.Held() {
		return 0, errTermOver
	}
	return c.Conn.Write(b)
}
