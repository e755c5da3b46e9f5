package dnssd

import (
	"context"
	"iter"
	"net"
)

// A Publisher makes services known. It is safe for concurrent use.
type Publisher interface {
	// Publish takes on a copy of s and keeps it published until the
	// publication is closed; ctx bounds this call only. A service that
	// [Service.Validate] refuses fails here.
	//
	// Publish may return before the service can be found: multicast DNS first
	// spends about a second on making sure of its names, and may change them.
	// [Wait] waits for that.
	Publish(ctx context.Context, s Service) (Publication, error)
}

// A Publication is a published service. It is safe for concurrent use.
type Publication interface {
	// Update replaces the service in place. While s asks for the same names
	// as before, those that were won are kept. If s is refused, the old
	// service stays.
	Update(ctx context.Context, s Service) error

	// Watch yields the service, with the Instance, Domain and Host that it
	// holds, as soon as it can be found, and again whenever those change.
	// Errors are failures to keep it published, which the publisher retries;
	// the last is [net.ErrClosed] when the publication is closed. The sequence
	// ends without an error when ctx is done.
	Watch(ctx context.Context) iter.Seq2[Service, error]

	// Close withdraws the service. It may be called more than once.
	Close() error
}

// An Abandoner is a [Publication] that can end without being withdrawn, for a
// service that will be back soon or that a successor carries on.
type Abandoner interface {
	// Abandon is Close, but leaves what others know of the service: multicast
	// DNS sends no goodbye, and a DNS server keeps the records. The names are
	// no longer defended or refreshed. After either call the other does nothing.
	Abandon() error
}

// A HealthReporter is a [Publication] that knows whether its service can be found.
type HealthReporter interface {
	// Health returns nil if the service can be found now, or else why not.
	Health() error
}

// Wait returns the first result of p.Watch: the service, with the names that it
// won, once it can be found.
func Wait(ctx context.Context, p Publication) (Service, error) {
	for s, err := range p.Watch(ctx) {
		return s, err
	}
	if err := ctx.Err(); err != nil {
		return Service{}, err
	}
	return Service{}, net.ErrClosed
}
