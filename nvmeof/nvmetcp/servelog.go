package nvmetcp

import (
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// supportedLSP returns the options that the server takes for a discovery log.
// The entries of a CDC are not its own, so none is local to a port.
func (s *Server) supportedLSP(id nvme.LogID) uint8 {
	switch {
	case id == nvme.LogHostDiscovery:
		return nvme.LSPAllHosts
	case s.cfg.Role == fabrics.CDC:
		return nvme.LSPExtended | nvme.LSPAll
	}
	return nvme.LSPExtended | nvme.LSPPortLocal | nvme.LSPAll
}

// getLog performs Get Log Page.
func (s *session) getLog(sqe *nvme.SQE) error {
	cmd := sqe.GetLog()
	if status := checkBuffer(sqe, cmd.Len); !status.OK() {
		return s.refuse(sqe, status)
	}
	if cmd.Index || cmd.Offset%4 != 0 {
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	cmd.LSP &= s.srv.supportedLSP(cmd.ID)
	switch cmd.ID {
	case nvme.LogSupported:
		return s.getSupportedLogs(sqe, cmd)
	case nvme.LogDiscovery:
		return serveLog(s, sqe, cmd, s.srv.entries.load(), s.entryFilter)
	case nvme.LogHostDiscovery:
		return serveLog(s, sqe, cmd, s.srv.hosts.load(), s.hostFilter)
	}
	return s.refuse(sqe, nvme.StatusInvalidLogPage)
}

func (s *session) getSupportedLogs(sqe *nvme.SQE, cmd nvme.GetLog) error {
	var logs nvme.SupportedLogs
	if cmd.Offset >= uint64(len(logs)) {
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	logs.Add(nvme.LogSupported, 0)
	logs.Add(nvme.LogDiscovery, s.srv.supportedLSP(nvme.LogDiscovery))
	logs.Add(nvme.LogHostDiscovery, s.srv.supportedLSP(nvme.LogHostDiscovery))
	return s.deliver(sqe, func(offset, n int) []byte {
		b := make([]byte, n)
		copy(b, logs[min(int(cmd.Offset)+offset, len(logs)):])
		return b
	})
}

// entryFilter returns the test for the entries that the peer sees, and whether
// none is kept from it for being who it is.
func (s *session) entryFilter(opts LogOptions) (visible func(fabrics.Entry) bool, all bool) {
	var allowed func(fabrics.Entry) bool
	if filter := s.srv.cfg.Filter; filter != nil {
		allowed = filter(s.peer, opts)
	}
	if !opts.PortLocal {
		return allowed, allowed == nil
	}
	local := s.peer.Local.Addr().WithZone("")
	return func(e fabrics.Entry) bool {
		return e.Addr.Addr().WithZone("").Unmap() == local && (allowed == nil || allowed(e))
	}, allowed == nil
}

// hostFilter is entryFilter for the host log.
func (s *session) hostFilter(opts LogOptions) (visible func(fabrics.HostEntry) bool, all bool) {
	if filter := s.srv.cfg.HostFilter; filter != nil {
		visible = filter(s.peer, opts)
	}
	return visible, visible == nil
}

// serveLog answers a read of either discovery log from its current generation.
func serveLog[E any](s *session, sqe *nvme.SQE, cmd nvme.GetLog, snap *snapshot[E], filter func(LogOptions) (func(E) bool, bool)) error {
	encode := snap.basic
	if cmd.ID == nvme.LogDiscovery && cmd.LSP&nvme.LSPExtended != 0 {
		encode = snap.extended
	}
	enc, event := encode(), noticeOf(cmd.ID)
	v := &s.views[event]

	if cmd.Offset == 0 || v.header.Generation != snap.generation || v.lsp != cmd.LSP {
		opts := logOptions(cmd.ID, cmd.LSP)
		visible, all := filter(opts)
		var listed func(int) bool
		if snap.filter != nil {
			listed = snap.filter(s.peer, opts)
		}
		*v = newView(snap, enc, visible, listed)
		v.lsp, v.header.Flags = cmd.LSP, cmd.LSP
		if !all || listed != nil {
			v.header.Flags &^= allBit(cmd.ID)
		}
	}
	if cmd.Offset == 0 {
		s.told[event] = v.header
	}
	// A host that is partway through a log that has shrunk gets zeros, and then
	// sees from the header that it must start over. An error would make
	// nvme-cli give up.
	if cmd.Offset > uint64(max(s.told[event].Length, v.header.Length)) {
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	// Only RAE clear re-arms the event (Figure 151). But libnvme 1.3 never
	// clears it, and would hear of one change and no more, so a read that
	// reaches the end of the log re-arms it too.
	if !cmd.Retain || cmd.Offset+cmd.Len >= uint64(s.told[event].Length) && s.isMasked(event) {
		s.rearm(event, s.told[event].Generation)
	}
	scratch := buffers.Get().(*[]byte)
	defer buffers.Put(scratch)
	return s.deliver(sqe, func(offset, n int) []byte { return v.read(enc, int(cmd.Offset)+offset, n, scratch) })
}
