package cdc

import (
	"context"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// An AuditEvent says that something happened, who did it and why.
type AuditEvent struct {
	// Number counts the events since the CDC started, from 1.
	Number uint64
	Time   time.Time
	Kind   AuditKind

	// NQN and Addr are those of the peer, as far as they are known. For what the
	// operator or the CDC itself did, Addr is zero and NQN is the record concerned, if any.
	NQN  fabrics.NQN
	Addr netip.AddrPort

	// Detail says what was done or why, in one line that is safe to print.
	Detail string
}

// String returns the event as a line for a log.
func (e AuditEvent) String() string {
	who := fmt.Sprintf("%q", e.NQN)
	if e.Addr.IsValid() {
		who += fmt.Sprintf(" at %q", e.Addr)
	}
	return fmt.Sprintf("%d %s %v %s: %s", e.Number, e.Time.UTC().Format(time.RFC3339), e.Kind, who, e.Detail)
}

// An AuditKind says what an [AuditEvent] reports.
type AuditKind uint8

// The kinds of audit event. More may be added.
const (
	AuditConnect        AuditKind = iota + 1 // "connect": a peer was admitted
	AuditDisconnect                          // "disconnect": its connection has ended
	AuditAuthentication                      // "authentication": a peer authenticated
	AuditRegistration                        // "registration": a push was accepted, or a pull changed a record
	AuditRefusal                             // "refusal": of a connection, an authentication, a registration, a kickstart or a zone change
	AuditExpiry                              // "expiry": entries were removed after the retention
	AuditZoneChange                          // "zone-change"
	AuditConfiguration                       // "configuration": the operator changed something other than zones
	AuditFailure                             // "failure": to pull, store or listen
	AuditLoss                                // "loss": the reader missed events, of which Number is the last
)

var auditKinds = [...]string{
	"", "connect", "disconnect", "authentication", "registration", "refusal", "expiry", "zone-change", "configuration", "failure", "loss",
}

// String returns the text form.
func (k AuditKind) String() string {
	if k == 0 || int(k) >= len(auditKinds) {
		return fmt.Sprintf("audit(%d)", uint8(k))
	}
	return auditKinds[k]
}

// MarshalText implements [encoding.TextMarshaler].
func (k AuditKind) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// AuditCounts has the number of each kind of [AuditEvent] since the CDC started.
type AuditCounts struct {
	Connects, Disconnects, Authentications, Registrations, Refusals uint64
	Expiries, ZoneChanges, Configurations, Failures                 uint64
}

const (
	maxAudited = 16_384 // the events that are kept for slow and late readers
	maxDetail  = 1024
)

// An auditLog keeps the latest events.
type auditLog struct {
	added wait.Signal

	mu     sync.Mutex
	events []AuditEvent // number n is at (n-1) % maxAudited
	last   uint64
	counts [len(auditKinds)]uint64
	closed bool
}

// add records an event. The peer has only an NQN if no peer caused the event.
func (l *auditLog) add(kind AuditKind, who nvmetcp.Peer, format string, args ...any) {
	e := AuditEvent{Time: time.Now(), Kind: kind, NQN: who.Host.NQN, Addr: who.Remote, Detail: printable(fmt.Sprintf(format, args...))}
	defer l.added.Notify()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last++
	l.counts[kind]++
	if e.Number = l.last; len(l.events) < maxAudited {
		l.events = append(l.events, e)
	} else {
		l.events[(e.Number-1)%maxAudited] = e
	}
}

// about returns the peer for an event that concerns a record.
func about(nqn fabrics.NQN) nvmetcp.Peer { return nvmetcp.Peer{Host: fabrics.Host{NQN: nqn}} }

// printable makes one short line of text that may come from a peer or a hook.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r == utf8.RuneError || !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, text[:min(len(text), maxDetail)])
}

// after returns the event that follows number n, which is zero if there is none yet.
func (l *auditLog) after(n uint64) (_ AuditEvent, closed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch dropped := l.last - uint64(len(l.events)); {
	case n < dropped:
		return AuditEvent{Number: dropped, Time: time.Now(), Kind: AuditLoss, Detail: fmt.Sprintf("%d events are no longer kept", dropped-n)}, false
	case n < l.last:
		return l.events[n%maxAudited], false
	}
	return AuditEvent{}, l.closed
}

func (l *auditLog) count() AuditCounts {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := &l.counts
	return AuditCounts{
		n[AuditConnect], n[AuditDisconnect], n[AuditAuthentication], n[AuditRegistration], n[AuditRefusal],
		n[AuditExpiry], n[AuditZoneChange], n[AuditConfiguration], n[AuditFailure],
	}
}

func (l *auditLog) close() {
	defer l.added.Notify()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
}

// Audit yields the events since the CDC started, and then each new one, until ctx is done.
// A slow reader blocks nothing. The latest 16,384 events are kept, and a reader that misses
// earlier ones gets an event of the kind [AuditLoss] in their place.
//
// The only error is [net.ErrClosed], which follows the last event after Close.
func (c *CDC) Audit(ctx context.Context) iter.Seq2[AuditEvent, error] {
	log := &c.registry.audit
	return func(yield func(AuditEvent, error) bool) {
		for n := uint64(0); ctx.Err() == nil; {
			added := log.added.Changed()
			switch e, closed := log.after(n); {
			case closed:
				yield(AuditEvent{}, net.ErrClosed)
				return
			case e.Number == 0:
				select {
				case <-added:
				case <-ctx.Done():
				}
			case !yield(e, nil):
				return
			default:
				n = e.Number
			}
		}
	}
}
