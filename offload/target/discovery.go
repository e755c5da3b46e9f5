package target

import (
	"cmp"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Entries returns the subsystem's entries in the discovery log, one for each
// address of the server. They suit a DDC that registers them with a CDC.
func (s *Subsystem) Entries() []fabrics.Entry {
	s.srv.mu.Lock()
	defer s.srv.mu.Unlock()
	if s.ctx.Err() != nil {
		return nil
	}
	var entries []fabrics.Entry
	for _, port := range s.srv.ports {
		entries = append(entries, s.entry(port))
	}
	return entries
}

func (s *Subsystem) entry(port fabrics.Entry) fabrics.Entry {
	port.Kind, port.NQN = fabrics.Subsystem, s.cfg.NQN
	return port
}

// logChanged notes a change in the discovery log, and tells the hosts that it
// concerns. It needs srv.mu.
func (srv *Server) logChanged(concerns func(host fabrics.NQN) bool) {
	srv.generation++
	for _, c := range srv.discovery.controllers {
		if concerns(c.host.NQN) {
			c.raise(nvme.MaskDiscovery)
		}
	}
}

// listed returns the subsystems that host may discover, oldest first. It needs srv.mu.
func (srv *Server) listed(host fabrics.NQN) []*Subsystem {
	var list []*Subsystem
	for _, s := range srv.subsystems {
		if s.listedAt != 0 && s.allows(host) {
			list = append(list, s)
		}
	}
	slices.SortFunc(list, func(a, b *Subsystem) int { return cmp.Compare(a.listedAt, b.listedAt) })
	return list
}

// A listing is the subsystems that one host may discover, in one generation of the log.
type listing struct {
	generation uint64
	subsystems []*Subsystem
}

// readDiscoveryLog fills data from the discovery log at offset, and reports whether
// that is within the log. Hosts read a long log in small pieces, so only the
// entries of this piece are built. It needs srv.mu.
func (c *controller) readDiscoveryLog(data []byte, offset uint64) bool {
	srv := c.srv
	if c.listing.generation != srv.generation {
		c.listing = listing{srv.generation, srv.listed(c.host.NQN)}
	}
	entries := len(c.listing.subsystems) * len(srv.ports)
	size := nvme.LogHeaderSize + entries*nvme.EntrySize
	if offset > uint64(size) {
		return false
	}
	at := int(offset)
	if at < nvme.LogHeaderSize {
		header := make([]byte, nvme.LogHeaderSize)
		nvme.LogHeader{Generation: srv.generation, Records: uint64(entries), Length: uint32(size)}.Put(header)
		data, at = data[copy(data, header[at:]):], nvme.LogHeaderSize
	}
	var record []byte
	for at -= nvme.LogHeaderSize; len(data) > 0 && at < entries*nvme.EntrySize; {
		i := at / nvme.EntrySize
		entry := c.listing.subsystems[i/len(srv.ports)].entry(srv.ports[i%len(srv.ports)])
		record = nvme.AppendEntry(record[:0], &entry, false)
		n := copy(data, record[at%nvme.EntrySize:])
		data, at = data[n:], at+n
	}
	return true
}
