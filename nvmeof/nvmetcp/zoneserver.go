package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// ZoningHooks give a server the active zone groups of a CDC, for the push model of
// §8.3.2.3.8.2. They are called as those of [ServerConfig] are. [ErrDenied],
// [ErrNoResources], [fabrics.ErrInvalid] and the errors of package zoning reach the peer
// as such. Get, Put and Remove are required.
//
// The server keeps the keys, gathers the fragments, and locks a group for the connection
// that changes it, for at most 30 s. A connection can lock 16 groups, and the fragments
// of all connections together can take 144 MiB.
type ZoningHooks struct {
	// Allow decides for each command whether the peer may access a group. Nil allows the
	// peer whose NQN is the originator.
	Allow func(context.Context, Peer, zoning.GroupID) error

	// Get returns a valid group with its generation, or [zoning.ErrNotFound]. It is
	// called for each fragment, and the server does not modify the result.
	Get func(context.Context, Peer, zoning.GroupID) (zoning.Group, error)

	// Put adds or replaces a valid group, which it may keep, and gives it a new
	// generation. The peer takes nil to mean that the group is active.
	Put func(context.Context, Peer, zoning.Group) error

	// Remove removes a group, or returns [zoning.ErrNotFound].
	Remove func(context.Context, Peer, zoning.GroupID) error

	// Refused, if it is not nil, is told of each change that is refused before it gets
	// to Put or Remove. The ID is zero if it is not known.
	Refused func(Peer, zoning.GroupID, error)
}

func (h *ZoningHooks) check(role fabrics.Role) error {
	if h != nil && (role != fabrics.CDC || h.Get == nil || h.Put == nil || h.Remove == nil) {
		return badField("Zoning", "hooks", "they need the role CDC, and Get, Put and Remove")
	}
	return nil
}

var zoningOps = []nvme.Opcode{nvme.OpZoningLookup, nvme.OpZoningSend, nvme.OpZoningReceive}

// checkZoningCommand refuses the zoning commands unless zoning is on.
func (s *session) checkZoningCommand() nvme.Status {
	switch {
	case s.srv.cfg.Role != fabrics.CDC:
		return nvme.StatusInvalidOpcode
	case s.srv.cfg.Zoning == nil:
		return nvme.StatusFunctionDisabled
	}
	return nvme.StatusSuccess
}

// zoningCommand performs Fabric Zoning Lookup, Send or Receive (§5.3.4 to §5.3.6).
func (s *session) zoningCommand(sqe *nvme.SQE, data []byte) error {
	ctx, cancel := s.hookContext()
	defer cancel()
	var key uint32
	var err error
	switch sqe.Opcode() {
	case nvme.OpZoningLookup:
		key, err = s.lookUpGroup(ctx, data)
	case nvme.OpZoningSend:
		err = s.takeFragment(ctx, sqe, data)
	default:
		var last uint64
		if data, last, err = s.giveFragment(ctx, sqe); err == nil {
			return s.deliverResult(sqe, last, func(offset, n int) []byte { return data[offset:][:n] })
		}
	}
	if err != nil {
		s.log("zoning command refused", err)
		return s.complete(sqe.CID(), zoningStatus(err), 0)
	}
	return s.complete(sqe.CID(), nvme.StatusSuccess, uint64(key))
}

func zoningStatus(err error) nvme.Status {
	switch {
	case errors.Is(err, zoning.ErrLocked):
		return nvme.StatusZoneLocked
	case errors.Is(err, zoning.ErrNotFound):
		return nvme.StatusZoneNotFound | nvme.DNR
	case errors.Is(err, zoning.ErrDisabled):
		return nvme.StatusFunctionDisabled | nvme.DNR
	case errors.Is(err, ErrDenied):
		return nvme.StatusZoneOriginator | nvme.DNR
	case errors.Is(err, ErrNoResources):
		return nvme.StatusDiscoveryResources
	case errors.Is(err, fabrics.ErrInvalid):
		return nvme.StatusInvalidField | nvme.DNR
	}
	return nvme.StatusInternal
}

// reachGroup fails unless the peer may use a group now.
func (s *session) reachGroup(ctx context.Context, id zoning.GroupID) error {
	if err := checkGroupID(id); err != nil {
		return err
	}
	if allow := s.srv.cfg.Zoning.Allow; allow != nil {
		if err := allow(ctx, s.peer, id); err != nil {
			return err
		}
	} else if id.Originator != s.peer.Host.NQN {
		return fmt.Errorf("%w: zone group %v is another's", ErrDenied, id)
	}
	return s.srv.zones.check(s, id)
}

// refuseChange ends the peer's change to a group, and returns why.
func (s *session) refuseChange(id zoning.GroupID, why error) error {
	s.srv.zones.unlock(s, id)
	if refused := s.srv.cfg.Zoning.Refused; refused != nil {
		refused(s.peer, id, why)
	}
	return why
}

func (s *session) lookUpGroup(ctx context.Context, data []byte) (key uint32, err error) {
	if len(data) < lookupLen || data[0] != zoneGet && data[0] != zoneAdd && data[0] != zoneRemove {
		return 0, badField("lookup of type", data[0], "it is unknown or cut short")
	}
	op, id, hooks, table := data[0], parseGroupID(data[4:]), s.srv.cfg.Zoning, &s.srv.zones
	if err = s.reachGroup(ctx, id); op == zoneGet {
		if err == nil {
			_, err = hooks.Get(ctx, s.peer, id)
		}
		if err != nil {
			return 0, err
		}
		return table.key(id), nil
	}
	var until time.Time
	if op == zoneAdd {
		until = time.Now().Add(zoneLockTime)
	}
	if err == nil {
		err = table.lock(s, id, until)
	}
	if err != nil {
		return 0, s.refuseChange(id, err)
	} else if op == zoneAdd {
		return table.key(id), nil
	}
	defer table.unlock(s, id)
	if err = hooks.Remove(ctx, s.peer, id); err == nil {
		table.forget(id)
	}
	return 0, err
}

// groupOf checks the fields that Send and Receive share, and returns the group.
func (s *session) groupOf(ctx context.Context, sqe *nvme.SQE) (zoning.GroupID, error) {
	id, err := s.srv.zones.id(sqe.CDW(10))
	switch {
	case sqe.CDW(12)&zoneDwords == 0 || sqe.CDW(12)&zonePullKey != 0 || sqe.CDW(11)%4 != 0:
		return id, badField("fragment at offset", sqe.CDW(11), "it is empty, unaligned or of the pull model")
	case err != nil:
		return id, err
	}
	return id, s.reachGroup(ctx, id)
}

// takeFragment performs Send. Any refusal ends the change, so that no group has a gap.
func (s *session) takeFragment(ctx context.Context, sqe *nvme.SQE, data []byte) error {
	id, err := s.groupOf(ctx, sqe)
	if err != nil {
		return s.refuseChange(id, err)
	}
	// Figures 514 and 702 differ on whether NUMD counts the header.
	if n := 4 * int(sqe.CDW(12)&zoneDwords); data[0] != zoneSend || len(data) != n && len(data) != n+sendHeaderLen {
		return s.refuseChange(id, badField("fragment of length", len(data), "its type or NUMD is wrong"))
	}
	last := sqe.CDW(12)&lastFragment != 0
	if data, err = s.srv.zones.add(s, id, sqe.CDW(11), data[sendHeaderLen:], last); err != nil {
		return s.refuseChange(id, err)
	} else if !last {
		return nil
	}
	g, err := parseGroup(data)
	if err == nil && g.ID != id {
		err = badField("zone group", g.ID, fmt.Sprint("the lookup was of ", id))
	}
	if err != nil {
		return s.refuseChange(id, err)
	}
	defer s.srv.zones.unlock(s, id)
	return s.srv.cfg.Zoning.Put(ctx, s.peer, g)
}

// giveFragment returns the data and the result of Receive.
func (s *session) giveFragment(ctx context.Context, sqe *nvme.SQE) (data []byte, result uint64, err error) {
	id, err := s.groupOf(ctx, sqe)
	if err != nil {
		return nil, 0, err
	}
	size, offset := 4*int(sqe.CDW(12)&zoneDwords), int(min(sqe.CDW(11), maxGroupLen+1))
	if size <= receiveHeaderLen || !checkBuffer(sqe, uint64(size), maxTransfer).OK() {
		return nil, 0, badField("buffer of length", size, "it has no room, is too long, or is not that of the SGL")
	}
	g, err := s.srv.cfg.Zoning.Get(ctx, s.peer, id)
	if err != nil {
		return nil, 0, err
	}
	data, total := groupFragment(make([]byte, receiveHeaderLen, size), g, offset, size-receiveHeaderLen)
	if offset > total {
		return nil, 0, badField("offset", offset, "it is past the end of the zone group")
	}
	n := len(data) - receiveHeaderLen
	data[0] = zoneReceive
	le.PutUint32(data[4:], g.Generation)
	le.PutUint32(data[8:], uint32(n))
	if offset+n == total {
		result = lastFragment
	}
	return data[:size], result, nil
}
