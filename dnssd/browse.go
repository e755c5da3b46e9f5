package dnssd

import (
	"context"
	"fmt"
	"iter"
)

// A Browser finds services. It is safe for concurrent use.
type Browser interface {
	// Browse reports each service that matches q, once it is resolved, and
	// then each change to it, until ctx is done or the loop is left.
	//
	// Events are the reader's own copies. A slow reader holds up nobody and
	// never ends on a wrong state: changes to one service coalesce.
	//
	// An error comes with a zero Event. The sequence goes on after an error
	// that may pass, such as a server that is down. It ends after one that
	// cannot: a bad query, or [net.ErrClosed] when the browser is closed. It
	// ends without an error when ctx is done.
	Browse(ctx context.Context, q Query) iter.Seq2[Event, error]
}

// A Reconfirmer is a [Browser] that can be told that a service seems dead.
type Reconfirmer interface {
	// Reconfirm asks again for the service of ev, without waiting. Browses
	// report it as removed if no answer comes (RFC 6762 §10.4).
	Reconfirm(ev Event)
}

// A Query selects the services to browse for.
type Query struct {
	// Types are the service types. At least one is needed. They need not keep
	// the rules for a type that is published.
	Types []Type

	// Subtypes are asked for too, under each type. [Service.Subtypes] tells
	// which of them a service has, and [Service.Unlisted] that it was found
	// through those alone.
	Subtypes []string

	// SubtypesOnly asks for Subtypes and not for Types themselves. Every
	// service then counts as unlisted.
	SubtypesOnly bool

	// Links limits the browse to the named links. Empty means every link.
	Links []string
}

// Names returns the names in domain whose PTR records answer q, subtypes first.
// For a bad query the error wraps [ErrInvalid].
func (q Query) Names(domain Name) ([]Name, error) {
	if len(q.Types) == 0 || q.SubtypesOnly && len(q.Subtypes) == 0 {
		return nil, fmt.Errorf("%w query: it needs a type, and with SubtypesOnly a subtype", ErrInvalid)
	}
	var subtypes, types []Name
	for _, t := range q.Types {
		if err := t.check(); err != nil {
			return nil, err
		}
		for _, sub := range q.Subtypes {
			name, err := t.SubtypeIn(sub, domain)
			if err != nil {
				return nil, err
			}
			subtypes = append(subtypes, name)
		}
		if !q.SubtypesOnly {
			name, err := t.In(domain)
			if err != nil {
				return nil, err
			}
			types = append(types, name)
		}
	}
	return append(subtypes, types...), nil
}

// An EventKind says what happened to the subject of an event.
type EventKind uint8

// The kinds of event. For one subject, Added comes first, then any number of
// Updated, then Removed, after which it may be Added again.
const (
	Added EventKind = iota + 1
	Updated
	Removed
)

// String returns "added", "updated" or "removed".
func (k EventKind) String() string {
	switch k {
	case Added:
		return "added"
	case Updated:
		return "updated"
	case Removed:
		return "removed"
	}
	return fmt.Sprintf("EventKind(%d)", uint8(k))
}

// MarshalText implements [encoding.TextMarshaler] with [EventKind.String].
func (k EventKind) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (k *EventKind) UnmarshalText(text []byte) error {
	for kind := Added; kind <= Removed; kind++ {
		if kind.String() == string(text) {
			*k = kind
			return nil
		}
	}
	return fmt.Errorf("%w event %q: use added, updated or removed", ErrInvalid, text)
}

// An Event reports a change to one service on one link. A service that is discovered
// on two links has events on each, with that link's addresses.
type Event struct {
	Kind    EventKind
	Link    string  // where it was discovered; empty for a DNS server
	Service Service // for Removed, the state that was last reported
}

// An ID identifies the subject of events, and is a map key.
type ID struct {
	link string
	name Name
}

// ID returns the same value for all events about one service on one link.
func (e Event) ID() ID {
	name, _ := e.Service.Name() // a found service has a valid name
	return ID{e.Link, name.Canonical()}
}
