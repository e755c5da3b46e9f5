// Package link is the machine's own network as a [medium.Medium]: one socket on
// port 5353 for each IP family, shared with any other responder.
package link

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// Sockets implements [medium.Medium].
type Sockets struct {
	sockets   [medium.Families]*socket // nil for a family that is off
	errs      [medium.Families]error   // and why
	exclusive bool
	log       *slog.Logger

	unwatch func()
	readers sync.WaitGroup
}

// Open binds the port in each family that the machine has.
func Open(log *slog.Logger) (*Sockets, error) {
	s := &Sockets{exclusive: true, log: log}
	for f := range medium.Family(medium.Families) {
		s.exclusive = s.exclusive && !portInUse(f)
		s.sockets[f], s.errs[f] = openSocket(f)
	}
	if s.sockets == [medium.Families]*socket{} {
		return nil, fmt.Errorf("%w; a program that holds the port must share it (RFC 6762 §15.1)", s.errs[medium.IPv4])
	}
	return s, nil
}

// Start implements [medium.Medium].
func (s *Sockets) Start(h medium.Handler) (err error) {
	if s.unwatch, err = netmon.Watch(h.Links); err != nil {
		return err
	}
	for _, sock := range s.sockets {
		if sock != nil {
			s.readers.Go(func() { sock.read(h.Receiver(), s.log) })
		}
	}
	return nil
}

// Exclusive implements [medium.Medium].
func (s *Sockets) Exclusive() bool { return s.exclusive }

// Join implements [medium.Medium].
func (s *Sockets) Join(l netmon.Link, f medium.Family) error {
	if s.sockets[f] == nil {
		return s.errs[f]
	}
	return s.sockets[f].join(l)
}

// Leave implements [medium.Medium].
func (s *Sockets) Leave(l netmon.Link, f medium.Family) { s.sockets[f].leave(l) }

// Send implements [medium.Medium].
func (s *Sockets) Send(p medium.Packet) error {
	return s.sockets[medium.FamilyOf(p.Dst.Addr())].send(p)
}

// Close implements [medium.Medium].
func (s *Sockets) Close() (err error) {
	if s.unwatch != nil {
		s.unwatch()
	}
	for _, sock := range s.sockets {
		if sock != nil {
			err = errors.Join(err, sock.close())
		}
	}
	s.readers.Wait()
	return err
}
