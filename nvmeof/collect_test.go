package nvmeof_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

func TestCollect(t *testing.T) {
	event := func(kind dnssd.EventKind, instance, link string, port uint16) nvmeof.Event {
		return nvmeof.Event{Kind: kind, Link: link, Controller: nvmeof.Controller{Instance: instance, Port: port}}
	}
	events := func(yield func(nvmeof.Event, error) bool) {
		yield(event(dnssd.Added, "b", "eth2", 1), nil)
		yield(event(dnssd.Added, "b", "eth1", 1), nil)
		yield(event(dnssd.Added, "gone", "eth1", 1), nil)
		yield(nvmeof.Event{}, nvmeof.ErrUnusable)
		yield(event(dnssd.Added, "a", "eth2", 1), nil)
		yield(event(dnssd.Updated, "b", "eth1", 2), nil)
		yield(event(dnssd.Removed, "gone", "eth1", 1), nil)
	}
	want := []nvmeof.Event{event(dnssd.Added, "a", "eth2", 1), event(dnssd.Added, "b", "eth1", 2), event(dnssd.Added, "b", "eth2", 1)}
	var errs []error
	assert.Equal(t, want, nvmeof.Collect(events, func(err error) { errs = append(errs, err) }))
	assert.Equal(t, []error{nvmeof.ErrUnusable}, errs)
	assert.Equal(t, want, nvmeof.Collect(events, nil))
}
