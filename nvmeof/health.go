package nvmeof

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// recheck is how often Wait polls, because a [dnssd.HealthReporter] does not signal changes.
const recheck = 250 * time.Millisecond

var errWithdrawn = errors.New("not advertised: withdrawn")

// Wait waits until the controller can be found through every publisher. For a DDC that
// registers, it also waits for [AdvertiseConfig.LookTime], and then until the DDC has found
// a CDC or its first [AdvertiseConfig.HoldDown] has ended.
//
// It returns the controller with the Instance, Domain and Host that it now holds at the
// first publisher, since a conflict may have changed them. If ctx ends first, the error
// also wraps the reason why the controller cannot be found.
func (a *Advertisement) Wait(ctx context.Context) (Controller, error) {
	for {
		a.mu.Lock()
		c, err := a.self.Clone(), a.hidden()
		if len(a.publishers) > 0 {
			published := a.publishers[0].published
			c.Instance, c.Domain, c.Host = published.Instance, published.Domain, published.Host
		}
		changed := a.changed.Changed()
		a.mu.Unlock()
		if err == nil {
			return c, nil
		} else if errors.Is(err, net.ErrClosed) || errors.Is(err, errWithdrawn) {
			return Controller{}, err
		}
		select {
		case <-changed:
		case <-time.After(recheck):
		case <-ctx.Done():
			return Controller{}, errors.Join(ctx.Err(), err)
		}
	}
}

// Health returns nil if Wait would return at once, every publisher has the latest change,
// every browser is running, and a DDC is not waiting for [AdvertiseConfig.HoldDown] on a
// link without a CDC. Otherwise it says why not. After Close the error wraps
// [net.ErrClosed].
func (a *Advertisement) Health() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.hidden(); err != nil {
		return err
	}
	var errs []error
	for _, o := range a.publishers {
		if o.err != nil {
			errs = append(errs, fmt.Errorf("the advertisement is out of date: %w", o.err))
		}
	}
	for _, b := range a.browses {
		if b.ended != nil && !b.replaced {
			errs = append(errs, fmt.Errorf("no longer looking for peers: %w", b.ended))
		}
	}
	for _, link := range slices.Sorted(maps.Keys(a.holds.links)) {
		if link == inDNS && len(a.cdcLinks()) == 0 {
			errs = append(errs, errors.New("not advertised in DNS: waiting for a CDC"))
		} else if link != inDNS && !slices.Contains(a.unlistedLinks(), link) {
			errs = append(errs, fmt.Errorf("not advertised on %q: waiting for a CDC", link))
		}
	}
	return errors.Join(errs...)
}

// hidden returns why the controller cannot be found, or nil. The caller holds a.mu.
func (a *Advertisement) hidden() error {
	switch {
	case a.closed:
		return net.ErrClosed
	case a.withdrawn:
		return errWithdrawn
	}
	var errs []error
	for _, o := range a.publishers {
		err := o.lost
		if p, ok := o.pub.(dnssd.HealthReporter); ok && err == nil {
			err = p.Health()
		}
		if unlisted, _ := a.unlisted(o); o.published.Instance == "" || o.sent.Unlisted && !unlisted {
			err = cmp.Or(err, o.err, errors.New("still publishing"))
		}
		errs = append(errs, err)
	}
	if !a.holds.look.IsZero() || !a.holds.first.IsZero() && len(a.cdcLinks()) == 0 {
		errs = append(errs, errors.New("waiting for a CDC"))
	}
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("not advertised: %w", err)
	}
	return nil
}
