package nvmet

import (
	"context"
	"iter"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
)

// An Export is a discovery log entry for a subsystem or referral of the target, with the
// hosts that may use it. Its SecureChannel and Security come from the port's addr_treq and
// addr_tsas.
type Export struct {
	Entry   fabrics.Entry
	AnyHost bool          // every host may connect
	Hosts   []fabrics.NQN // otherwise only these (allowed_hosts), which may be none
}

func (e Export) equal(o Export) bool {
	return e.Entry.Equal(o.Entry) && e.AnyHost == o.AnyHost && slices.Equal(e.Hosts, o.Hosts)
}

func (e Export) clone() Export {
	e.Entry, e.Hosts = e.Entry.Clone(), slices.Clone(e.Hosts)
	return e
}

// Exports reads the subsystems and enabled referrals of every TCP and RDMA port, in a
// stable order. It leaves out ports without a subsystem, Fibre Channel and loop ports, and
// any entry that fails [fabrics.Entry.Validate].
//
// A port at 0.0.0.0 gives one entry for each IPv4 address of [Config.Links]. A port at ::
// gives one for each IPv6 address, and for TCP also for each IPv4 address unless bindv6only
// is set. A link-local address is used only if its link has no other. A wildcard RDMA port
// also lists links that have no RDMA device, so give it an address of its own or set
// Config.Links.
//
// Hosts disconnect a path that leaves a log, so entries are removed late. A link counts
// even while it is down. An address that this Target has seen stays for 10 minutes after it
// is found missing, or for 5 s if its link works with another address.
func (t *Target) Exports() ([]Export, error) {
	ports, err := t.sys.list(portsDir)
	if err != nil {
		return nil, explain(err)
	}
	r := &reader{sys: t.sys}
	var all []Export
	for _, id := range ports {
		all = append(all, t.portExports(r, id)...)
	}
	if r.err != nil {
		return nil, r.err
	}
	return slices.DeleteFunc(all, func(e Export) bool { return e.Entry.Validate() != nil }), nil
}

func (t *Target) portExports(r *reader, id string) []Export {
	dir := path.Join(portsDir, id)
	subsystems := r.list(dir, "subsystems")
	port := r.entry(dir, id)
	if len(subsystems) == 0 || !port.Transport.IsValid() {
		return nil // The port listens only while it has a subsystem.
	}
	addrs := t.expand(r, port)
	var exports []Export
	for _, name := range subsystems {
		e := Export{Entry: port, AnyHost: r.flag(subsystemsDir, name, "attr_allow_any_host")}
		e.Entry.NQN = fabrics.NQN(name)
		if !e.AnyHost {
			for _, host := range r.list(subsystemsDir, name, "allowed_hosts") {
				e.Hosts = append(e.Hosts, fabrics.NQN(host))
			}
		}
		for _, addr := range addrs {
			e.Entry.Addr = netip.AddrPortFrom(addr.WithZone(""), port.Addr.Port())
			exports = append(exports, e.clone())
		}
	}
	for _, name := range r.list(dir, "referrals") {
		if dir := path.Join(dir, "referrals", name); r.flag(dir, "enable") {
			e := r.entry(dir, r.text(dir, "addr_portid"))
			e.Kind, e.NQN = fabrics.Referral, fabrics.DiscoveryNQN
			exports = append(exports, Export{Entry: e, AnyHost: true})
		}
	}
	return exports
}

// entry reads the attributes that ports and referrals share.
func (r *reader) entry(dir, id string) fabrics.Entry {
	e := fabrics.Entry{Addr: r.addr(dir, "addr_traddr", "addr_trsvcid")}
	if n, err := strconv.ParseUint(id, 0, 16); err == nil { // The kernel takes any base.
		e.PortID = uint16(n)
	}
	switch r.text(dir, "addr_trtype") {
	case "tcp":
		e.Transport = fabrics.TCP
		if r.text(dir, "addr_tsas") == "tls1.3" {
			e.Security = fabrics.TLS13
		}
	case "rdma":
		e.Transport = fabrics.RDMA
	}
	switch r.text(dir, "addr_treq") {
	case "required":
		e.SecureChannel = fabrics.SecureRequired
	case "not required":
		e.SecureChannel = fabrics.SecureNotRequired
	}
	return e
}

// expand returns the addresses at which a port listens.
func (t *Target) expand(r *reader, port fabrics.Entry) []netip.Addr {
	bound := port.Addr.Addr()
	if !bound.IsUnspecified() {
		return []netip.Addr{bound}
	}
	ports, err := t.machinePorts()
	r.note(err)
	both := bound.Is6() && port.Transport == fabrics.TCP && t.sys.dualStack()
	var all []netip.Addr
	for _, p := range ports {
		if p.Matches(bound, t.links) || both && p.Matches(netip.IPv4Unspecified(), t.links) {
			all = append(all, p.Addr)
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return slices.Compact(all)
}

// machinePorts returns the machine's addresses, including those that were removed recently.
func (t *Target) machinePorts() ([]machine.Port, error) {
	t.following.Lock()
	defer t.following.Unlock()
	links, err := t.sys.links()
	if err != nil {
		return nil, err
	}
	t.addrs = t.addrs.Next(links, time.Now())
	return t.addrs.Ports(), nil
}

// Watch yields [Target.Exports] at once, and again whenever a poll finds them
// changed, until ctx is done. A failure to read is yielded once, with nil
// exports, and is not fatal: keep the last value until the next one comes.
func (t *Target) Watch(ctx context.Context) iter.Seq2[[]Export, error] {
	return func(yield func([]Export, error) bool) {
		tick := time.NewTicker(t.poll)
		defer tick.Stop()
		var last []Export
		var lastErr error
		for first := true; ctx.Err() == nil; first = false {
			now, err := t.Exports()
			changed := first || (err == nil) != (lastErr == nil) || !slices.EqualFunc(now, last, Export.equal)
			last, lastErr = last[:0], err
			for _, e := range now {
				last = append(last, e.clone())
			}
			if changed && !yield(now, err) {
				return
			}
			select {
			case <-tick.C:
			case <-ctx.Done():
			}
		}
	}
}
