package ddc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

// A Status is the state of the registration with one CDC on one link. The CDC is
// up to date if it is Registered and not Pending.
type Status struct {
	// Link and CDC are as in [nvmeof.Event]. One of [Config.CDCs] has no link, and
	// its address as its Instance.
	Link string
	CDC  nvmeof.Controller

	// Registered says that the CDC has acknowledged or pulled our entries, though not
	// necessarily the latest. It becomes false when the CDC is lost, refuses a change or is
	// told of [DDC.Deregister].
	Registered bool

	// Pending says that the CDC is not known to have the latest change, whether that was
	// made by SetExports, Deregister or Register. It is set before such a call returns, and
	// also before the first attempt and after a failure. The DDC assumes that another
	// vendor's CDC stores what it pulls.
	Pending bool

	// Err is why the last try failed, if it did. The DDC tries again.
	Err error `json:"-"`
}

func (s Status) equal(o Status) bool {
	return s.CDC.Equal(o.CDC) && s.Registered == o.Registered && s.Pending == o.Pending && fmt.Sprint(s.Err) == fmt.Sprint(o.Err)
}

// An Event reports a change to the registration with one CDC on one link.
type Event struct {
	Kind   dnssd.EventKind
	Status Status // for Removed, the state that was last reported
}

// A subject identifies what an event is about: a CDC or a warning. A warning is kept as a
// Status with only an Err, so that later readers get it too.
type subject struct {
	cdc         nvmeof.ID
	cause, link string // why exports cannot be found, and where
}

// CDCs returns a copy of the state of each CDC that [DDC.Watch] reports, in the
// order of their links and then their names.
func (d *DDC) CDCs() []Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	var all []Status
	for _, s := range d.sessions {
		status := s.status()
		status.CDC = status.CDC.Clone()
		all = append(all, status)
	}
	slices.SortFunc(all, func(a, b Status) int {
		return cmp.Or(cmp.Compare(a.Link, b.Link), cmp.Compare(a.CDC.Instance, b.CDC.Instance),
			cmp.Compare(a.CDC.Domain.String(), b.CDC.Domain.String()), cmp.Compare(a.CDC.Transport, b.CDC.Transport))
	})
	return all
}

// status returns the state of s. The caller holds d.mu.
func (s *session) status() Status {
	r := s.record.Status(time.Now())
	if r.Err != nil && s.refusal != nil {
		// Anyone can claim the CDC's NQN, so the refusal is not wrapped, and cannot end our trust.
		r.Err = fmt.Errorf("%w; a pull in its name did not authenticate: %s", r.Err, s.refusal.Error())
	}
	return Status{s.ad.Link, s.ad.Controller, r.Registered, r.Pending, r.Err}
}

// Watch reports the CDCs and how registering with them goes, first those that are known and
// then each change, until ctx is done. A CDC is removed once it is neither advertised nor
// connected. A slow reader blocks nothing, because changes to one CDC are merged.
//
// An error comes with a zero Event, and only [net.ErrClosed] from Close ends the sequence.
// It is a failure to advertise, browse, listen, or follow [Config.Target] or the addresses.
// It may also be a warning that hosts cannot find an [Export], for one of these reasons:
//
//   - The machine lacks one of its Links.
//   - It is restricted, and the DDC has stopped advertising itself because of a CDC.
//   - A CDC from DNS or [Config.CDCs] is reached through a link that has no export.
//
// The DDC logs and reports a warning once for each link, when it arises. A reader who
// starts later gets it too, if it still applies.
func (d *DDC) Watch(ctx context.Context) iter.Seq2[Event, error] {
	changes := watch.Watch(ctx, d.events, func(c feed.Change[subject, Status]) feed.Change[subject, Status] { return c })
	return func(yield func(Event, error) bool) {
		for c, err := range changes {
			var ev Event
			switch {
			case err != nil:
			case c.Key.cause == "":
				ev = Event{c.Kind, c.Value}
				ev.Status.CDC = ev.Status.CDC.Clone()
			case c.Kind == dnssd.Removed:
				continue
			default:
				err = c.Value.Err
			}
			if !yield(ev, err) {
				return
			}
		}
	}
}

// updateWarnings brings the warnings up to date. The caller holds d.mu.
func (d *DDC) updateWarnings() {
	old, c := d.warnings, d.catalog
	d.warnings = make(map[subject]Status)
	warn := func(cause, link, text string) {
		w := subject{cause: cause, link: link}
		d.warnings[w] = Status{Err: cmp.Or(old[w].Err, errors.New("ddc: "+text))} // A warning keeps its original text.
	}
	has := func(test func(*export) bool) bool {
		return slices.ContainsFunc(c.exports, func(x *export) bool { return !x.isWildcard() && test(x) })
	}
	for link, nqn := range c.named {
		if !d.state.Machine.Has(link) {
			warn("missing", link, fmt.Sprintf("the export of %q has %q in its Links, but this machine has no such link", nqn, link))
		}
	}
	for _, link := range d.unlisted {
		withheld := func(x *export) bool {
			return len(x.Hosts) > 0 && x.isOn([]string{link}) && !c.offers(x.Entry, d.forCDC(link))
		}
		if i := slices.IndexFunc(c.exports, withheld); i >= 0 {
			warn("yielded", link, fmt.Sprintf("hosts on %q cannot find restricted exports such as %q, since the DDC has yielded "+
				"to a CDC there and withholds them from it: set Advertise.StayListed or RegisterRestricted, or better Policy Zoned", link, c.exports[i].Entry.NQN))
		}
	}
	// For a CDC that was not discovered on a link, the routes choose one, which may be a
	// management port.
	for _, s := range d.sessions {
		links, _ := s.record.Links()
		if s.ad.Link == "" && links != nil && !has(d.forCDC(links...)) && has(func(x *export) bool { return d.forCDC(x.Links...)(x) }) {
			warn("cut off", d.linkOf(s), fmt.Sprintf("the CDC %q is given no entries, since it is reached through %q and no export is on that link: "+
				"add the link to their Links, or reach the CDC through another", s.ad.Controller.Instance, d.linkOf(s)))
		}
	}
}
