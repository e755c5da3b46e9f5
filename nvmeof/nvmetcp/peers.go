package nvmetcp

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A stage is how far a connection has got. After greeting, its peer changes only
// under Server.mu.
type stage uint8

const (
	connecting stage = iota // it has not sent Connect, or has yet to authenticate
	admitting               // Admit has not let it in
	admitted
	ended // by Disconnect, or of itself
)

// maxAliases bounds the further names of a server.
const maxAliases = 64

// SetAliases replaces [ServerConfig.Aliases], and closes the connections that were
// made to a name that it drops. A name that is not valid leaves them as they were.
func (s *Server) SetAliases(aliases []fabrics.NQN) error {
	if len(aliases) > maxAliases {
		return badField("Aliases", len(aliases), fmt.Sprint("there must be at most ", maxAliases))
	}
	for _, nqn := range aliases {
		if err := nqn.Validate(); err != nil {
			return inField("Aliases", err)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.aliases = slices.Clone(aliases)
	for _, c := range s.sessions {
		if c.name != "" && c.name != s.cfg.NQN && !slices.Contains(aliases, c.name) {
			c.drop()
		}
	}
	return nil
}

// answerAs sets the NQN that the controller gives to a peer that asked for a subsystem, and
// reports whether the server answers for that subsystem.
func (s *session) answerAs(asked fabrics.NQN) bool {
	s.srv.mu.Lock()
	defer s.srv.mu.Unlock()
	switch {
	case asked == fabrics.DiscoveryNQN, asked == s.srv.cfg.NQN:
		s.name = s.srv.cfg.NQN
	case slices.Contains(s.srv.aliases, asked):
		s.name = asked
	}
	return s.name != ""
}

// reach moves s on to a stage, unless it has ended, and returns the one before.
func (s *session) reach(next stage) (was stage) {
	s.srv.mu.Lock()
	defer s.srv.mu.Unlock()
	was, s.stage = s.stage, max(s.stage, next)
	return was
}

// hookContext returns the context for one call of a hook.
func (s *session) hookContext() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(s.srv.ctx, s.timeout)
	s.srv.mu.Lock()
	defer s.srv.mu.Unlock()
	if s.cancelHook = cancel; s.stage == ended {
		cancel()
	}
	return ctx, func() {
		cancel()
		s.srv.mu.Lock()
		defer s.srv.mu.Unlock()
		s.cancelHook = nil // so that an idle connection holds no context
	}
}

// Peers returns the admitted peers that are still connected, in the order of
// their controller IDs.
func (s *Server) Peers() []Peer {
	s.mu.Lock()
	peers := make([]Peer, 0, len(s.sessions))
	for _, c := range s.sessions {
		if c.stage == admitted {
			peers = append(peers, c.peer)
		}
	}
	s.mu.Unlock()
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Compare(a.ControllerID, b.ControllerID) })
	return peers
}

// Disconnect closes the connection of a peer, as [Server.Peers] or a hook gave
// it, and does nothing if that has ended. The peer may connect again. The peer
// of a kickstart is no controller, and is left alone.
//
// Disconnect does not wait for a hook that is running for the peer, but ends its
// context. [ServerConfig.Disconnected] is called once that hook has returned.
func (s *Server) Disconnect(p Peer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.sessions[p.ControllerID]; c != nil && c.stage != connecting && c.peer == p {
		c.drop()
	}
}

// drop ends the connection and the context of its hook. The caller holds Server.mu.
func (s *session) drop() {
	s.stage = ended
	s.socket.Close() // first, so that the peer gets no refusal from the hook
	if s.cancelHook != nil {
		s.cancelHook()
	}
}
