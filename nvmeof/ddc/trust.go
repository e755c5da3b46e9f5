package ddc

import (
	"maps"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
)

// A trust is what a DDC makes of a CDC.
type trust uint8

const (
	untried    trust = iota
	trusted          // it has got through, and no secret has been rejected since
	distrusted       // it has failed without getting through, or over a secret
)

// judge brings the trust in s up to date, given why its last try failed. A trusted CDC
// that is merely lost may be restarting, and hosts must not then read here what its zones
// hide. The caller holds d.mu.
func (d *DDC) judge(s *session, err error) {
	switch pulled, _ := s.record.Puller(); {
	case pulled, s.client != nil && !d.state.Pull:
		s.trust = trusted
	case dial.Rejected(err), err != nil && s.trust == untried:
		s.trust = distrusted
	}
}

// followTrust keeps a DDC with secrets or keys from yielding to a CDC that cannot
// authenticate, since anyone can advertise one.
func (d *DDC) followTrust() {
	var told, now map[nvmeof.ID]bool
	differs := func() bool {
		now = make(map[nvmeof.ID]bool)
		for id, s := range d.sessions {
			if s.trust == distrusted {
				now[id] = true
			}
		}
		return !maps.Equal(told, now)
	}
	for d.await(d.ctx, differs) {
		told = now
		d.ad.Distrust(slices.Collect(maps.Keys(told)))
		d.noteYielded()
	}
}

// noteYielded brings the warnings in line with the advertisement.
func (d *DDC) noteYielded() {
	d.noting.Lock()
	defer d.noting.Unlock()
	yielded := d.ad.Yielded()
	d.update(func() {
		d.yielded = yielded
		d.review()
	})
}
