package nvmetcp

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// spareConns is how many connections beyond MaxConns a server with secrets accepts, while
// it decides which connection to close.
const spareConns = 64

var errUnfinished = errors.New("the peer did not authenticate")

// authState is the part of a session that only a server with secrets or TLS keys uses.
type authState struct {
	queue    *inband.Queue       // set under Server.mu
	identity fabrics.PSKIdentity // of the TLS key, if there is one
	asked    bool                // Connect demanded in-band authentication
	reported bool                // the Authenticated hook has been called
}

// room returns the most sessions that s may have.
func (s *Server) room() int {
	if s.guard == nil {
		return s.cfg.MaxConns
	}
	return min(s.cfg.MaxConns+spareConns, nvme.MaxControllerID)
}

// enter registers s with the guard. If the server is full, it closes the weakest of the
// connections that have not been admitted, so that such connections cannot keep a host out.
func (s *session) enter() {
	srv := s.srv
	queue := srv.guard.Admit(s.peer.Remote, func(cause error) {
		srv.mu.Lock()
		defer srv.mu.Unlock()
		s.dropFor(cause)
	})
	srv.mu.Lock()
	defer srv.mu.Unlock()
	if s.auth.queue = queue; len(srv.sessions) <= srv.cfg.MaxConns {
		return
	}
	var rivals []*session
	others := 0
	for _, c := range srv.sessions {
		if c != s && c.auth.queue != nil && c.stage != ended {
			if others++; c.stage == connecting {
				rivals = append(rivals, c)
			}
		}
	}
	if others < srv.cfg.MaxConns {
		return
	}
	slices.SortFunc(rivals, func(a, b *session) int { return a.deadline.Compare(b.deadline) })
	rivals = append(rivals, s)
	queues := make([]*inband.Queue, len(rivals))
	for i, c := range rivals {
		queues[i] = c.auth.queue
	}
	srv.stats.Refused++
	rivals[srv.guard.Weakest(queues)].dropFor(inband.ErrEvicted)
}

// dropFor is drop with a cause. The caller holds Server.mu.
func (s *session) dropFor(cause error) {
	s.broken.CompareAndSwap(nil, &cause)
	s.drop()
}

// exit removes s from the guard, once its connection has ended because of cause.
func (s *session) exit(cause error) {
	if s.auth.asked && !s.auth.reported && s.srv.ctx.Err() == nil {
		_ = s.work(func() error { // a panic has been logged
			s.report(fmt.Errorf("%w: %w", errUnfinished, cause))
			return nil
		})
	}
	s.auth.queue.Close()
}

// report tells the Authenticated hook that the peer has authenticated, or why it has not.
func (s *session) report(err error) {
	if s.auth.reported = true; err != nil {
		s.srv.cfg.Logger.Warn("peer not authenticated", "peer", s.peer.Remote, "claims", string(s.peer.Host.NQN), "err", err)
	}
	if s.srv.cfg.Authenticated != nil {
		s.srv.cfg.Authenticated(s.peer, err)
	}
}

// requiredAuth decides which authentication the host of a Connect must perform (§8.3.4.1). It
// returns the bits for the result of Connect, or the status with which to refuse it and the
// reason.
func (s *session) requiredAuth(subsystem fabrics.NQN, keepAlive time.Duration) (result uint64, status nvme.Status, err error) {
	if s.auth.queue == nil {
		return 0, nvme.StatusSuccess, nil
	}
	ctx, cancel := s.hookContext()
	defer cancel()
	if status, err = s.checkClear(ctx); err == nil {
		result, status, err = s.auth.queue.Connect(ctx, inband.Request{
			Host: s.peer.Host.NQN, Subsystem: subsystem, KeepAlive: keepAlive,
			Credentials: s.srv.cfg.Credentials, TLS: s.auth.identity,
		})
	}
	if err != nil {
		s.report(err)
		return 0, status, err
	}
	if s.auth.asked = result != 0; !s.auth.asked {
		s.peer.Proof = s.auth.queue.Proof()
		if s.peer.Proof.Authenticated() {
			s.report(nil)
		} else {
			s.peer.Unproven = s.auth.queue.HasSecret()
		}
	}
	return result, status, nil
}

// checkAuthCommand refuses a command that needs authentication first, and a malformed
// authentication command.
func (s *session) checkAuthCommand(sqe *nvme.SQE) nvme.Status {
	switch {
	case s.auth.queue == nil || !s.connected:
		return nvme.StatusSuccess
	case s.peer.Unproven && asksForChange(sqe):
		return nvme.StatusOperationDenied
	case !sqe.IsAuth():
		return s.auth.queue.Gate()
	}
	switch n, ok := sqe.AuthLen(); {
	case !ok:
		return nvme.StatusInvalidField
	case sqe.IsFabrics(nvme.FabricsAuthReceive):
		return checkBuffer(sqe, uint64(n), maxTransfer)
	case int(sqe.SGL().Len) != n:
		return nvme.StatusSGLLength
	}
	return nvme.StatusSuccess
}

// isAuthSend reports whether sqe brings a message that the server has a use for.
func (s *session) isAuthSend(sqe *nvme.SQE) bool {
	return s.auth.queue != nil && sqe.IsFabrics(nvme.FabricsAuthSend)
}

// authenticate performs Authentication Send and Receive (§6.1, §6.2).
func (s *session) authenticate(sqe *nvme.SQE, data []byte) error {
	queue, receive := s.auth.queue, sqe.IsFabrics(nvme.FabricsAuthReceive)
	if queue == nil {
		return s.refuse(sqe, nvme.StatusInvalidOpcode)
	}
	if receive {
		data = make([]byte, sqe.SGL().Len)
	}
	before := queue.Successes()
	ctx, cancel := s.hookContext()
	defer cancel()
	status, err := queue.Execute(ctx, sqe, data)
	cancel()
	switch {
	case err != nil:
		if s.report(err); !status.OK() && !s.admitted { // The exchange cannot go on.
			return errors.Join(errRefused, s.complete(sqe.CID(), status, 0))
		}
	case queue.Successes() > before:
		if err := s.authSucceeded(); err != nil {
			s.logRefusal("connection", err)
			status = nvme.StatusOperationDenied | nvme.DNR
			if errors.Is(err, ErrNoResources) {
				status = nvme.StatusConnectBusy
			}
			return errors.Join(errRefused, s.complete(sqe.CID(), status, 0))
		}
	}
	if receive && status.OK() {
		return s.deliver(sqe, func(offset, n int) []byte { return data[offset:][:n] })
	}
	return s.complete(sqe.CID(), status, 0)
}

// authSucceeded acts on a successful exchange. A peer that was admitted without one is admitted
// again, because hooks identify a peer by its value, which includes the Proof. Once the
// peer has enabled the controller, its value no longer changes.
func (s *session) authSucceeded() error {
	if s.admitted && (s.config.Enabled() || s.peer.Proof.Hash != fabrics.NoHash) {
		s.report(nil)
		return nil
	}
	s.srv.mu.Lock()
	if s.stage == admitted {
		s.stage = admitting
	}
	s.srv.mu.Unlock()
	s.leave(errors.New("it has proved its name, and is admitted anew"))
	s.srv.mu.Lock()
	s.peer.Proof, s.peer.Unproven = s.auth.queue.Proof(), false
	s.srv.mu.Unlock()
	s.report(nil)
	return s.admit()
}

// secured returns e with what this peer needs in order to connect here (Figure 294). A peer
// that connected without TLS is not told of TLS, because libnvme would then insist on it.
func (s *session) secured(e fabrics.Entry) fabrics.Entry {
	if s.auth.asked {
		e.Authentication = fabrics.AuthRequired
	}
	if s.peer.Proof.TLS {
		e.SecureChannel, e.Security = fabrics.SecureRequired, fabrics.TLS13
	} else if s.srv.cfg.TLSKeys != nil {
		e.SecureChannel = fabrics.SecureNotRequired
	}
	return e
}
