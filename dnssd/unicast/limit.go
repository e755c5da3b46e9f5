package unicast

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

const (
	// bindRecordLimit is BIND's default for max-records-per-type.
	bindRecordLimit = 100

	// maxListSize leaves room in a message for a header, a question and options.
	maxListSize = dns.MaxMsgSize - 512

	// listSizeTTL is how long a reading of a list stands for its size.
	listSizeTTL = 10 * time.Second
)

var errListSize = fmt.Errorf("%w: they pass the 65,535 bytes that DNS allows; shorten the names, or spread the instances over several domains", ErrRecordLimit)

// A listSize is what a client knows of the room in a list.
type listSize struct {
	credit  int // the bytes that it may add before it reads the list again
	expires time.Time
}

// listSizes spares a client that publishes many services the reading of a whole list
// for each. Its keys are canonical.
type listSizes map[dnssd.Name]listSize

// spend takes size bytes from the credit of a list, if that has them.
func (l listSizes) spend(list dnssd.Name, size int) bool {
	s := l[list]
	if s.credit -= size; s.credit < 0 || !time.Now().Before(s.expires) {
		return false
	}
	l[list] = s
	return true
}

// measured notes the size of a list. The credit is a share of that size, so that all
// the readings cost a few times the last one, and a share of the room that is left,
// since other clients add to the list too.
func (l listSizes) measured(list dnssd.Name, size int) {
	l[list] = listSize{min(size, maxListSize-size) / 4, time.Now().Add(listSizeTTL)}
}

func (l listSizes) expire() {
	maps.DeleteFunc(l, func(_ dnssd.Name, s listSize) bool { return !time.Now().Before(s.expires) })
}

// listedSize returns the bytes of a PTR record in the answer for its list. All of it
// but its first label is fixed, or compressed.
func listedSize(ptr dnssd.Record) int { return 15 + int(ptr.Data[0]) }

// checkRoom refuses to make a list too long for a message. Knot would take the
// update, and from then on answer SERVFAIL to all who browse.
func (w writer) checkRoom(ctx context.Context, p *plan, old *written) error {
	for _, list := range p.lists() {
		ptr := dnssd.NewPTR(list, p.name)
		size := listedSize(ptr)
		if old.is(p.name) && slices.ContainsFunc(old.plan.lists(), list.Equal) || w.sizes.spend(list.Canonical(), size) {
			continue
		}
		listed := w.read(ctx, list, dnssd.TypePTR)
		for _, r := range listed {
			size += listedSize(r)
		}
		w.sizes.measured(list.Canonical(), size)
		if size > maxListSize && !setOf(listed).has(ptr) {
			return &Error{Server: w.zone.servers[0], Name: list, Err: errListSize}
		}
	}
	return nil
}

// explain looks for the cause of a SERVFAIL, which is all that BIND says when a
// set of records is full. To a refusal it adds the other names in the update, since
// the server does not say which it denies.
func (w writer) explain(ctx context.Context, p *plan, err error) error {
	e, ok := errors.AsType[*Error](err)
	if ok && w.cfg.Key != nil && (e.Code == dns.RcodeRefused || e.Code == dns.RcodeBadKey) {
		names := p.lists()
		if p.hasHost() {
			names = append([]dnssd.Name{p.service.Host}, names...)
		}
		told := *e
		told.Err = fmt.Errorf("%w; the update also writes at %v", e.Err, names)
		return &told
	}
	if !ok || !errors.Is(err, ErrServerFailure) {
		return err
	}
	for _, list := range append(p.lists(), p.service.Host) {
		listed := w.read(ctx, list, dnssd.TypePTR)
		size := 0
		for _, r := range listed {
			size += 2 + len(r.Data) // as BIND stores it, with no compression
		}
		switch full := (&Error{Server: e.Server, Name: list, Code: e.Code, Err: errListSize}); {
		case size > maxListSize:
			return full
		case len(listed) >= bindRecordLimit:
			full.Err = fmt.Errorf("%w (%s): it has %d, and the likely cause is BIND's max-records-per-type, which is %d unless it is set; raise it for zone %v",
				ErrRecordLimit, codeName(e.Code), len(listed), bindRecordLimit, w.zone.name)
			return full
		}
	}
	return err
}
