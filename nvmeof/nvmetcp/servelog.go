package nvmetcp

import (
	"os"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
)

// supportedLSP returns the options that the server takes for a log. The entries of a
// CDC are not its own, so none is local to a port.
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
	// SPDK reads a whole log with one command, whatever MDTS says.
	longest := max(maxTransfer, nvme.LogHeaderSize+uint64(s.srv.cfg.MaxEntries+1)*nvme.MaxExtendedSize)
	if status := checkBuffer(sqe, cmd.Len, longest); !status.OK() {
		return s.refuse(sqe, status)
	}
	if cmd.Index || cmd.Offset%4 != 0 {
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	cmd.LSP &= s.srv.supportedLSP(cmd.ID)
	switch {
	case cmd.ID == nvme.LogSupported:
		s.entries.ShowNCC()
		return s.serveFixed(sqe, s.supportedLogs())
	case cmd.ID == nvme.LogEffects:
		return s.serveFixed(sqe, s.supportedCommands())
	case cmd.ID == nvme.LogFeatures:
		return s.serveFixed(sqe, effects(1024, nvme.FeatureEvents, nvme.FeatureKeepAlive))
	case cmd.ID == nvme.LogDiscovery && s.mustHold():
		return s.hold(sqe)
	case cmd.ID == nvme.LogDiscovery:
		return serveLog(s, sqe, cmd, s.entries, s.entryQuery)
	case cmd.ID == nvme.LogHostDiscovery:
		return serveLog(s, sqe, cmd, s.hosts, s.hostQuery)
	case cmd.ID == logRecord && s.srv.logs.Record != nil:
		return s.serveRecord(sqe, cmd)
	}
	return s.refuse(sqe, nvme.StatusInvalidLogPage)
}

// supportedLogs returns log 00h. It offers all entries only to a peer that would be
// given them (§5.1.12.3.1).
func (s *session) supportedLogs() []byte {
	defer s.limitFilter()()
	var page nvme.SupportedLogs
	for _, id := range []nvme.LogID{nvme.LogSupported, nvme.LogEffects, nvme.LogFeatures} {
		page.Add(id, 0)
	}
	lsp := s.srv.supportedLSP(nvme.LogDiscovery)
	if s.entries.Filtered(nvme.LSPAll) || s.entryQuery(nvme.LSPAll).Flags == 0 {
		lsp &^= nvme.LSPAll
	}
	page.Add(nvme.LogDiscovery, lsp)
	if lsp = s.hostQuery(nvme.LSPAllHosts).Flags; s.hosts.Filtered(nvme.LSPAllHosts) {
		lsp = 0
	}
	page.Add(nvme.LogHostDiscovery, lsp)
	if s.srv.logs.Record != nil {
		page.Add(logRecord, recordMark)
	}
	return page[:]
}

// supportedCommands returns log 05h.
func (s *session) supportedCommands() []byte {
	ops := []nvme.Opcode{
		nvme.OpGetLogPage, nvme.OpIdentify, nvme.OpAbort, nvme.OpSetFeatures, nvme.OpGetFeatures,
		nvme.OpAsyncEvent, nvme.OpKeepAlive, nvme.OpFabrics,
	}
	if s.srv.cfg.Register != nil {
		ops = append(ops, nvme.OpDIM)
	}
	if s.srv.cfg.Role == fabrics.CDC {
		ops = append(ops, zoningOps...)
	}
	return effects(4096, ops...)
}

// effects returns a log in which some commands or features are supported, and have no
// effect on data or namespaces (Figures 210 and 262).
func effects[ID ~uint8](size int, supported ...ID) []byte {
	page := make([]byte, size)
	for _, id := range supported {
		page[4*int(id)] = 1
	}
	return page
}

// serveFixed answers a read of a log of a fixed size.
func (s *session) serveFixed(sqe *nvme.SQE, page []byte) error {
	from := sqe.GetLog().Offset
	if from > uint64(len(page)) {
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	return s.deliver(sqe, func(offset, n int) []byte {
		b := make([]byte, n)
		copy(b, page[min(int(from)+offset, len(page)):])
		return b
	})
}

// entryQuery decides what the peer sees of the discovery log.
func (s *session) entryQuery(lsp uint8) logs.Query[fabrics.Entry] {
	cfg, opts := &s.srv.cfg, logOptions(nvme.LogDiscovery, lsp)
	q := logs.Query[fabrics.Entry]{Extended: lsp&nvme.LSPExtended != 0, Flags: lsp, AllFlag: nvme.LSPAll}
	var tests []func(fabrics.Entry) bool
	also := func(test func(fabrics.Entry) bool) {
		if test != nil {
			tests = append(tests, test)
		}
	}
	if cfg.Filter != nil {
		if also(cfg.Filter(s.peer, opts)); len(tests) > 0 {
			q.Flags &^= nvme.LSPAll
		}
	}
	if opts.PortLocal {
		also(cfg.PortFilter(s.peer))
	}
	// DUPRETINFO is clear, or nvme-cli would skip the port in use.
	own := fabrics.Entry{Kind: fabrics.CurrentDiscovery, NQN: s.name, Transport: fabrics.TCP, Addr: s.peer.Local, Persistent: true}
	if cfg.OwnEntry && own.Validate() == nil {
		q.First = logs.NewItem(s.secured(own))
		also(func(e fabrics.Entry) bool {
			return e.Kind != own.Kind || e.Transport != own.Transport || e.Addr != own.Addr
		})
	}
	if len(tests) > 0 {
		q.Test = func(it *logs.Item[fabrics.Entry]) bool {
			return !slices.ContainsFunc(tests, func(test func(fabrics.Entry) bool) bool { return !test(it.Entry) })
		}
	}
	return q
}

// hostQuery is entryQuery for the host log.
func (s *session) hostQuery(lsp uint8) logs.Query[fabrics.HostEntry] {
	q := logs.Query[fabrics.HostEntry]{Extended: true, Flags: lsp, AllFlag: nvme.LSPAllHosts}
	if filter := s.srv.cfg.HostFilter; filter != nil {
		if test := filter(s.peer, logOptions(nvme.LogHostDiscovery, lsp)); test != nil {
			q.Flags, q.Test = 0, func(it *logs.Item[fabrics.HostEntry]) bool { return test(it.Entry) }
		}
	}
	return q
}

// limitFilter ends the connection unless stop is called within the timeout. This gives the
// filters a deadline, since they have no context.
func (s *session) limitFilter() (stop func() bool) {
	return time.AfterFunc(s.timeout, func() {
		s.log("a filter has not returned", os.ErrDeadlineExceeded)
		s.conn.Close()
	}).Stop
}

// serveLog answers a read of either discovery log.
func serveLog[E logs.Entry[E]](s *session, sqe *nvme.SQE, cmd nvme.GetLog, r *logs.Reader[E, Peer], query func(lsp uint8) logs.Query[E]) error {
	event := noticeOf(cmd.ID)
	if s.takeFresh(event) {
		r.Finish() // the peer answers the event, and is not checking its last read
	}
	defer s.takeFresh(event)
	stop := s.limitFilter()
	page, begins := r.Open(cmd, s.timeout, func() logs.Query[E] { return query(cmd.LSP) })
	if begins {
		s.told[event] = page.Header.Length
	}
	if event == logNotice {
		s.noteRead(cmd, page.Header.Generation, begins)
	}
	stop()
	// A host whose generation is no longer kept gets zeros if the log has shrunk, and
	// then sees from the header that it must start over. An error would make nvme-cli
	// give up.
	if cmd.Offset > uint64(max(s.told[event], page.Header.Length)) {
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	// Only RAE clear re-arms the event (Figure 151). But libnvme 1.3 never clears it, and
	// would get one event and no more, so a read that reaches the end of the log re-arms it
	// too.
	if !cmd.Retain || cmd.Offset+cmd.Len >= uint64(s.told[event]) {
		s.rearm(event)
	}
	return deliverPage(s, sqe, page)
}

// noteRead calls [logs.Set.Read] once for each read, unless that is only a poll
// of a header that the peer has seen.
func (s *session) noteRead(cmd nvme.GetLog, generation uint64, begins bool) {
	s.noted = s.noted && !begins
	poll := generation == s.begun && cmd.Retain && cmd.Offset+cmd.Len <= nvme.LogHeaderSize
	if s.srv.logs.Read != nil && !s.noted && !poll {
		s.noted, s.begun = true, generation
		s.srv.logs.Read(s.peer, generation)
	}
}

func deliverPage[E logs.Entry[E]](s *session, sqe *nvme.SQE, page logs.Page[E]) error {
	scratch, from := buffers.Get().(*[]byte), int(sqe.GetLog().Offset)
	defer buffers.Put(scratch)
	return s.deliver(sqe, func(offset, n int) []byte { return page.Read(from+offset, n, scratch) })
}

// mustHold reports whether the peer has to wait for the discovery log. Only a host with a
// persistent connection does, because only such a host disconnects the disks that the log
// lacks.
func (s *session) mustHold() bool {
	select {
	case <-s.srv.logs.Ready:
		return false
	default:
		return s.srv.logs.Ready != nil && s.peer.Persistent && !s.peer.Discovery
	}
}

// hold performs a read of the log once that is ready. Other commands go on meanwhile.
func (s *session) hold(sqe *nvme.SQE) error {
	if len(s.held) == maxQueueEntries {
		return s.refuse(sqe, nvme.StatusSequence) // the host has overrun its queue
	}
	if s.held = append(s.held, *sqe); len(s.held) > 1 {
		return nil
	}
	s.later(s.srv.logs.Ready, func() (err error) {
		for ; err == nil && len(s.held) > 0; s.held = s.held[1:] {
			err = s.getLog(&s.held[0])
		}
		return err
	})
	return nil
}
