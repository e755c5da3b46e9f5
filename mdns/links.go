package mdns

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/mdns/internal/engine"
)

// ErrUnknownLink is wrapped by the error for a link name that the machine does
// not have, or that the node was not configured to use.
var ErrUnknownLink = errors.New("unknown link")

// maxGone bounds the names of former interfaces that are remembered.
const maxGone = 256

// A linkSet decides which of the machine's interfaces a node uses.
type linkSet struct {
	named        []string
	allowMissing bool

	all     []netmon.Link
	gone    []string            // the latest interfaces to have gone, oldest first
	joined  map[int]engine.Link // by index
	joinErr error               // the last failure to join a group
}

func (s *linkSet) uses(index int) bool {
	_, ok := s.joined[index]
	return ok
}

// wants reports whether l is to be used when it is up.
func (s *linkSet) wants(l netmon.Link) bool {
	if len(s.named) > 0 {
		return slices.Contains(s.named, l.Name)
	}
	return l.Multicast && !l.Loopback
}

// setAll takes the machine's interfaces.
func (s *linkSet) setAll(all []netmon.Link) {
	present := make(map[string]bool, len(all))
	for _, l := range all {
		present[l.Name] = true
	}
	for _, l := range s.all {
		if !present[l.Name] {
			s.gone = append(s.gone, l.Name)
		}
	}
	s.all, s.gone = all, s.gone[max(0, len(s.gone)-maxGone):]
}

func (s *linkSet) index(name string) int {
	return slices.IndexFunc(s.all, func(l netmon.Link) bool { return l.Name == name })
}

// check reports the first of names that the node can never use.
func (s *linkSet) check(names []string) error {
	for _, name := range names {
		switch i := s.index(name); {
		case i < 0 && !s.allowMissing:
			return s.missing(name)
		case i >= 0 && !s.wants(s.all[i]), len(s.named) > 0 && !slices.Contains(s.named, name):
			return fmt.Errorf("%w %q: the node does not use it; name it in Config.Links", ErrUnknownLink, name)
		}
	}
	return nil
}

// checkKnown reports the first of names that the machine neither has nor had lately.
func (s *linkSet) checkKnown(names []string) error {
	for _, name := range names {
		if s.index(name) < 0 && !s.allowMissing && !slices.Contains(s.gone, name) {
			return s.missing(name)
		}
	}
	return nil
}

func (s *linkSet) missing(name string) error {
	have := make([]string, len(s.all))
	for i, l := range s.all {
		have[i] = l.Name
	}
	return fmt.Errorf("%w %q: this machine's interfaces are %q", ErrUnknownLink, name, have)
}

// checkStart reports why a node that has just seen the interfaces cannot work.
func (s *linkSet) checkStart() error {
	if len(s.joined) == 0 && s.joinErr != nil {
		return s.joinErr
	}
	return s.check(s.named)
}

// families returns the IP families that l could use now.
func families(l netmon.Link) (can [medium.Families]bool) {
	for _, p := range l.Addrs {
		can[medium.FamilyOf(p.Addr())] = l.Up
	}
	can[medium.IPv6] = can[medium.IPv6] && !l.Loopback // which carries no IPv6 multicast
	return can
}

// setLinks follows a change of the machine's interfaces.
func (n *Node) setLinks(all []netmon.Link) {
	now := n.lock()
	defer n.unlock(now)
	if !n.stopped {
		n.useLinks(now, all)
	}
}

// SetLinks replaces [Config.Links]. The node says goodbye on the links that it gives
// up, and its services and browses take to the new ones unless they name their own.
// After [ErrUnknownLink] all is as it was.
func (n *Node) SetLinks(names []string) error {
	err := n.do(func(now engine.Time) error {
		next := n.links
		next.named = slices.Clone(names)
		if err := next.check(names); err != nil {
			return err
		}
		n.links = next
		for index, l := range next.joined {
			if !next.wants(l.Link) {
				n.engine.Vacate(now, index)
			}
		}
		n.useLinks(now, next.all)
		return nil
	})
	if err != nil {
		return fmt.Errorf("mdns: %w", err)
	}
	return nil
}

// useLinks joins and leaves the groups on the machine's interfaces, and tells the engine.
func (n *Node) useLinks(now engine.Time, all []netmon.Link) {
	s := &n.links
	var wanted []engine.Link
	for _, l := range all {
		if s.wants(l) {
			l.Addrs = slices.DeleteFunc(slices.Clone(l.Addrs), func(p netip.Prefix) bool { return p.Addr().IsMulticast() })
			wanted = append(wanted, engine.Link{Link: l, Families: families(l)})
		}
	}

	// After a flap the groups are joined afresh, in case the system forgot them.
	kept := make(map[int][medium.Families]bool)
	for index, old := range s.joined {
		i := slices.IndexFunc(wanted, func(l engine.Link) bool { return l.Index == index && l.Epoch == old.Epoch })
		for f := range medium.Family(medium.Families) {
			if old.Families[f] && (i < 0 || !wanted[i].Families[f]) {
				n.medium.Leave(old.Link, f)
				old.Families[f] = false
			}
		}
		kept[index] = old.Families
	}

	s.setAll(all)
	s.joined = make(map[int]engine.Link)
	var usable []engine.Link
	for _, l := range wanted {
		for f := range medium.Family(medium.Families) {
			if !l.Families[f] || kept[l.Index][f] {
				continue
			}
			if err := n.medium.Join(l.Link, f); err != nil {
				n.log.Warn("going on without one IP family", "link", l.Name, "family", f, "err", err)
				l.Families[f], s.joinErr = false, fmt.Errorf("cannot use %v on %q: %w", f, l.Name, err)
			}
		}
		if l.Families != [medium.Families]bool{} {
			s.joined[l.Index], usable = l, append(usable, l)
		}
	}
	n.engine.SetLinks(now, usable)
}
