package cdc

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// retryStore is the wait before a write that the store refused is tried again.
const retryStore = time.Minute

// SetRetention replaces [Config.Retention], also for contributors that are already disconnected.
func (c *CDC) SetRetention(d time.Duration) {
	d = cmp.Or(d, defaultRetention)
	c.registry.retention.Store(int64(d))
	c.registry.newRetention.Notify()
	c.registry.audit.add(AuditConfiguration, nvmetcp.Peer{}, "retention set to %v", d)
}

// retained returns the retention, which is a century if it is for ever.
func (r *registry) retained() time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	if d := time.Duration(r.retention.Load()); d > 0 {
		return min(d, century)
	}
	return century
}

// expire removes the contributors that have been disconnected for the retention, until ctx
// is done. A contributor that disconnects during a wait expires after all the others, so
// only a new retention has to interrupt the wait. The function groups does the same for
// zone groups.
func (r *registry) expire(ctx context.Context, groups func(context.Context) (next time.Time)) {
	for ctx.Err() == nil {
		changed := r.newRetention.Changed()
		due, next := r.due()
		for _, nqn := range due {
			if err := r.expireIn(ctx, nqn); err != nil && time.Until(next) > retryStore {
				next = time.Now().Add(retryStore)
			}
		}
		if also := groups(ctx); also.Before(next) {
			next = also
		}
		select {
		case <-time.After(time.Until(next)):
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// due returns the NQNs with a contributor whose time is up, and when the next one's is.
func (r *registry) due() (due []fabrics.NQN, next time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	next = now.Add(r.retained())
	for nqn, m := range r.members {
		for _, p := range m.parts {
			if end := r.expiry(p, now); !end.After(now) {
				due = append(due, nqn)
			} else if end.Before(next) {
				next = end
			}
		}
	}
	return slices.Compact(due), next
}

// expiry returns the time until which p is sure to stay. The caller holds r.mu.
func (r *registry) expiry(p *part, now time.Time) time.Time {
	if p == nil || p.lost.IsZero() {
		return now.Add(r.retained())
	}
	return p.lost.Add(r.retained())
}

func (r *registry) expireIn(ctx context.Context, nqn fabrics.NQN) error {
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	var expired int
	err := r.change(ctx, nqn, edit{apply: func(all []Contributor, _ func(origin) bool) ([]Contributor, error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		now := time.Now() // one may have come back meanwhile
		rest := slices.DeleteFunc(slices.Clone(all), func(c Contributor) bool {
			return !r.expiry(r.members[nqn].parts[c.origin()], now).After(now)
		})
		expired = len(all) - len(rest)
		return rest, nil
	}})
	if err == nil && expired > 0 {
		r.audit.add(AuditExpiry, about(nqn), "%d of its contributors were not connected for %v", expired, r.retained())
		r.cfg.Logger.Warn("registration expired", "nqn", nqn, "contributors", expired, "disconnected", r.retained())
	}
	return err
}
