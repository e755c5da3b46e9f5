package unicast

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

const (
	// bindRecordLimit is BIND's default for max-records-per-type.
	bindRecordLimit = 100

	// maxListSize leaves room in a message for a header, a question and options.
	maxListSize = dns.MaxMsgSize - 512
)

var errListSize = fmt.Errorf("%w: they pass the 65,535 bytes that DNS allows; shorten the names, or spread the instances over several domains", ErrRecordLimit)

// checkRoom refuses to make a list too long for a message. Knot would take the
// update, and from then on answer SERVFAIL to all who browse.
func (w writer) checkRoom(ctx context.Context, p *plan, old *written) error {
	for _, list := range p.lists() {
		ptr := dnssd.NewPTR(list, p.name)
		if old != nil && containsAll(old.plan.records, []dnssd.Record{ptr}) {
			continue
		}
		listed := w.read(ctx, list, dnssd.TypePTR)
		size := 0
		for _, r := range append(listed, ptr) {
			size += 15 + int(r.Data[0]) // all of a record but its first label is fixed, or compressed
		}
		if size > maxListSize && !slices.ContainsFunc(listed, func(r dnssd.Record) bool { return sameRecord(r, ptr) }) {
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
