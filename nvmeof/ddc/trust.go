package ddc

import (
	"maps"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
)

// A trust says whether a CDC has shown that it can authenticate.
type trust uint8

const (
	untried    trust = iota
	trusted          // a connection has succeeded, and no secret has been rejected since
	distrusted       // no connection has succeeded and one has failed, or a secret was rejected
)

// updateTrust updates s.trust, given why the last attempt failed. A trusted CDC that is merely
// unreachable stays trusted. It may be restarting, and hosts must not then read from this
// DDC what its zones hide. The caller holds d.mu.
func (d *DDC) updateTrust(s *session, err error) {
	switch pulled, _ := s.record.Puller(); {
	case pulled, s.client != nil && !d.state.Pull:
		s.trust = trusted
	case dial.Rejected(err), err != nil && s.trust == untried:
		s.trust = distrusted
	}
}

// followTrust keeps a DDC with secrets or keys advertising itself in spite of a CDC that
// cannot authenticate, because anyone can advertise a CDC.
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
		d.noteUnlisted()
	}
}

// noteUnlisted updates the warnings after a change to the links on which the DDC advertises itself.
func (d *DDC) noteUnlisted() {
	d.noting.Lock()
	defer d.noting.Unlock()
	unlisted := d.ad.Yielded()
	d.update(func() {
		d.unlisted = unlisted
		d.updateWarnings()
	})
}
