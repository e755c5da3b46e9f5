package engine

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// A Service is a published service.
type Service struct {
	e              *Engine
	want           dnssd.Service // with Domain and Host in full
	instance, host *name

	notify func()
	won    [2]dnssd.Name // the instance and the host that were last won
}

// ownAddrs stands for the addresses of the link that it is used on.
var ownAddrs = []netip.Addr{{}}

// HostName returns the name in the local domain for host, which is a single
// label or is in that domain already.
func HostName(host dnssd.Name) (dnssd.Name, error) {
	label, parent := host.Cut()
	switch {
	case parent.IsZero():
		return local.Child(label)
	case !parent.Within(local):
		return host, fmt.Errorf("%w host %v: give a single label or a name in %v (RFC 6762 §3)", dnssd.ErrInvalid, host, local)
	}
	return host, nil
}

// complete checks s and returns a copy with its defaults filled in.
func (e *Engine) complete(s dnssd.Service) (_ dnssd.Service, err error) {
	if !s.Domain.IsZero() && !s.Domain.Equal(local) {
		return s, fmt.Errorf("%w domain %v: multicast DNS serves only %v (RFC 6762 §3)", dnssd.ErrInvalid, s.Domain, local)
	}
	if s.Domain = local; s.Host.IsZero() {
		s.Host = e.cfg.Host
	} else if s.Host, err = HostName(s.Host); err != nil {
		return s, err
	}
	if name, _ := s.Name(); name.Equal(enumeration) {
		return s, fmt.Errorf("%w service %v: that name lists the service types (RFC 6763 §9)", dnssd.ErrInvalid, name)
	}
	return s.Clone(), s.Validate()
}

// Publish starts to claim the names of a service. It calls notify whenever
// [Service.Won] becomes true, or stays so for other names.
func (e *Engine) Publish(now Time, want dnssd.Service, notify func()) (*Service, error) {
	s := &Service{e: e, notify: notify}
	if err := s.Update(now, want); err != nil {
		return nil, err
	}
	e.services.add(s)
	return s, nil
}

// Update replaces the service, probing only for names that it neither asked for
// before nor has now.
func (s *Service) Update(now Time, want dnssd.Service) error {
	e := s.e
	want, err := e.complete(want)
	if err != nil {
		return err
	}
	e.now, s.want = now, want
	if wanted, _ := want.Name(); s.instance == nil || s.instance.wanted != wanted && s.instance.current != wanted {
		for _, l := range e.links {
			s.unplace(l)
		}
		s.instance = newName(instanceName, wanted)
	}
	oldHost, host := s.host, want.Host
	if oldHost != nil && oldHost.current.Equal(host) {
		host = oldHost.wanted
	}
	s.host = e.useHost(host)
	for _, l := range e.links {
		s.place(l)
	}
	e.releaseHost(oldHost)
	s.report()
	e.finish()
	return nil
}

// Withdraw says goodbye for the service, which must not be used again.
func (s *Service) Withdraw(now Time) {
	s.e.now = now
	s.withdraw()
	s.e.finish()
}

// Abandon is Withdraw without the goodbyes. Those that were owed before still go out.
func (s *Service) Abandon(now Time) {
	s.e.now = now
	owed := make([]int, len(s.e.links))
	for i, l := range s.e.links {
		owed[i] = len(l.goodbyes)
	}
	s.withdraw()
	for i, l := range s.e.links {
		l.goodbyes = l.goodbyes[:owed[i]]
	}
	s.e.finish()
}

func (s *Service) withdraw() {
	for _, l := range s.e.links {
		s.unplace(l)
	}
	s.e.releaseHost(s.host)
	s.e.services.remove(s)
}

// WithdrawAll says goodbye for everything. The goodbyes of many services take a
// while; see [Engine.Leaving].
func (e *Engine) WithdrawAll(now Time) {
	e.now = now
	for _, s := range e.services.snapshot() {
		s.withdraw()
	}
	e.cfg.Reverse = false
	for _, l := range e.links {
		l.placeReverse()
	}
	e.finish()
}

// Leaving reports whether goodbyes are waiting to be sent.
func (e *Engine) Leaving() bool {
	return slices.ContainsFunc(e.links, func(l *link) bool { return len(l.goodbyes) > 0 })
}

// Current returns the service under the names that it has now. It shares
// memory with the engine that neither side may modify.
func (s *Service) Current() dnssd.Service {
	cur := s.want
	cur.Instance, _ = s.instance.current.Cut()
	cur.Host = s.host.current
	return cur
}

// Won reports whether the names of [Service.Current] have been won on every link.
func (s *Service) Won() bool { return s.won == [2]dnssd.Name{s.instance.current, s.host.current} }

// Links returns the number of links that the service is on, and on how many of them
// it has finished probing.
func (s *Service) Links() (on, answering int) {
	for _, c := range s.instance.claims {
		if c.ready() {
			answering++
		}
	}
	return len(s.instance.claims), answering
}

// report notes whether the service has just won its names.
func (s *Service) report() {
	if on, answering := s.Links(); !s.Won() && on > 0 && answering == on {
		s.won = [2]dnssd.Name{s.instance.current, s.host.current}
		s.notify()
	}
}

// addrsOn returns the addresses that the service has on l. With none, it is not
// published there.
func (s *Service) addrsOn(l *link) []netip.Addr {
	if len(s.want.Links) > 0 && !slices.Contains(s.want.Links, l.Name) {
		return nil
	}
	if len(s.want.Addrs) == 0 {
		return ownAddrs
	}
	var addrs []netip.Addr
	for _, a := range s.want.Addrs {
		if a.Zone() == "" || a.Zone() == l.Name {
			addrs = append(addrs, a.WithZone("").Unmap())
		}
	}
	return addrs
}

// place brings the service's claims on l into line with what it wants.
func (s *Service) place(l *link) {
	addrs := s.addrsOn(l)
	if len(addrs) == 0 {
		s.unplace(l)
		return
	}
	host := s.host.claimOn(l)
	c := s.instance.claimOn(l)
	wasReady := c.ready()
	c.service = s
	c.dependOn(host, addrs)
	if c.rebuild(); c.ready() && !wasReady { // it was waiting for its former host
		c.announce()
	}
}

func (s *Service) unplace(l *link) {
	if s.instance == nil {
		return
	}
	if c := s.instance.on(l); c != nil {
		c.drop()
	}
}

func (s *Service) unlistedOn(l *link) bool {
	return s.want.Unlisted || slices.Contains(s.want.UnlistedOn, l.Name)
}

// records returns the service's records on l, but for its addresses.
func (s *Service) records(l *link) []dnssd.Record {
	cur := s.Current()
	cur.Unlisted, cur.Addrs = s.unlistedOn(l), nil
	records, _ := cur.Records() // it was valid, and renaming keeps it so
	if !cur.Unlisted {
		_, typeName := s.instance.current.Cut()
		records = append(records, dnssd.NewPTR(enumeration, typeName))
	}
	return records
}

// enumeration lists the service types of a link (RFC 6763 §9).
var enumeration = dnssd.MustParseName("_services._dns-sd._udp.local")

func (e *Engine) useHost(wanted dnssd.Name) *name {
	key := wanted.Canonical()
	n := e.hosts[key]
	if n == nil {
		n = newName(hostName, wanted)
		e.hosts[key] = n
	}
	n.users++
	return n
}

func (e *Engine) releaseHost(n *name) {
	if n == nil {
		return
	}
	if n.users--; n.users == 0 {
		delete(e.hosts, n.wanted.Canonical())
	}
}
