package target

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// MaxANAGroup is the highest identifier that an ANA group may have.
const MaxANAGroup = 64

// anaTransitionTime is how many seconds a group may stay in [fabrics.ANAChange] (ANATT).
const anaTransitionTime = 60

// SetANAState changes the state of a group on this path, and tells the connected
// hosts. If the state is not accessible, it then waits for the commands that the
// drives have of the group's namespaces, and flushes those. So once it has returned
// nil, this path writes no more, and another may become accessible.
//
// The native provider cannot see those commands, and does not wait for them. Nor can
// it refuse the I/O of one namespace, so while any group is not accessible, nothing
// of the subsystem is offloaded.
//
// If ctx ends or a flush fails, the state has changed all the same, and the call may
// be repeated. A flush that failed after the last host had left is reported too, once.
// The error is [syscall.ENOENT] if [SubsystemConfig.ANA] lacks the group, and
// [syscall.EINVAL] for an unknown state or one that follows [fabrics.ANAPersistentLoss]
// (§8.1.1.7).
func (s *Subsystem) SetANAState(ctx context.Context, group uint32, state fabrics.ANAState) error {
	flushes, err := s.changeState(ctx, group, state)
	if err = errors.Join(err, awaitFlushes(ctx, flushes)); err != nil {
		return errorf(err, "make ANA group %d %q", group, state)
	}
	return nil
}

func (s *Subsystem) changeState(ctx context.Context, group uint32, state fabrics.ANAState) ([]*flush, error) {
	s.srv.mu.Lock()
	defer s.srv.mu.Unlock()
	old, exists := s.groups[group]
	switch {
	case s.ctx.Err() != nil:
		return nil, context.Cause(s.ctx)
	case !exists:
		return nil, syscall.ENOENT
	case !nvme.IsANAState(state):
		return nil, syscall.EINVAL
	case old == fabrics.ANAPersistentLoss && state != old:
		return nil, fmt.Errorf("no state can follow %q: %w", old, syscall.EINVAL)
	}
	s.groups[group] = state
	s.updateOffload()
	var members []*namespace
	var errs []error
	for _, ns := range s.namespaces {
		if ns.ANAGroup != group {
			continue
		}
		if members = append(members, ns); ns.backend != nil && !ns.down {
			errs = append(errs, ns.route())
		}
		if !state.Accessible() { // the flush that counts may be the one after the last host
			errs, ns.idleFlushErr = append(errs, ns.idleFlushErr), nil
		}
	}
	if state != old {
		s.log.Info("ANA state changed", "group", group, "state", state)
		for c := range s.controllers {
			c.events.anaChanges++
			c.raise(nvme.MaskANA)
		}
	}
	if state.Accessible() {
		members = nil
	}
	return s.startFlushes(ctx, members), errors.Join(errs...)
}

// hasInaccessibleGroup needs srv.mu.
func (s *Subsystem) hasInaccessibleGroup() bool {
	for _, state := range s.groups {
		if !state.Accessible() {
			return true
		}
	}
	return false
}

// state is empty without ANA. It needs srv.mu.
func (ns *namespace) state() fabrics.ANAState { return ns.sub.groups[ns.ANAGroup] }

// anaLog returns the log of the groups that have namespaces (§5.1.12.1.13). It needs srv.mu.
func (c *controller) anaLog(groupsOnly bool) []byte {
	members := make(map[uint32][]uint32)
	for _, ns := range c.sub.active() {
		members[ns.ANAGroup] = append(members[ns.ANAGroup], ns.ID)
	}
	var groups []nvme.ANAGroup
	for _, id := range slices.Sorted(maps.Keys(members)) {
		group := nvme.ANAGroup{ID: id, State: c.sub.groups[id]}
		if !groupsOnly {
			group.Namespaces = members[id]
		}
		groups = append(groups, group)
	}
	return nvme.MarshalANALog(c.events.anaChanges, groups)
}
