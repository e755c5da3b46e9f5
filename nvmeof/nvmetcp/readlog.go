package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// LogOptions is what a reader asks of a discovery log. A controller need not
// honor them.
type LogOptions struct {
	// PortLocal asks only for the entries of the port that is connected (PLEO).
	// It does not apply to the host log.
	PortLocal bool

	// All asks for entries that would be hidden from this reader (ALLSUBE and
	// ALLHOSTE), as a CDC does when it pulls.
	All bool
}

func (o LogOptions) lsp(id nvme.LogID) (lsp uint8) {
	if o.PortLocal && id == nvme.LogDiscovery {
		lsp |= nvme.LSPPortLocal
	}
	if o.All {
		lsp |= allBit(id)
	}
	return lsp
}

func logOptions(id nvme.LogID, lsp uint8) LogOptions {
	return LogOptions{PortLocal: id == nvme.LogDiscovery && lsp&nvme.LSPPortLocal != 0, All: lsp&allBit(id) != 0}
}

func allBit(id nvme.LogID) uint8 {
	if id == nvme.LogHostDiscovery {
		return nvme.LSPAllHosts
	}
	return nvme.LSPAll
}

// A Log is one generation of a discovery log page. The caller owns it.
type Log struct {
	Generation uint64     // changes whenever the log does
	Honored    LogOptions // the options that the controller says it applied

	// Entries are all valid. A link-local address has the connection's zone.
	Entries []fabrics.Entry

	// Skipped says why each other record was left out: it is for a transport
	// other than IP, say, or its address is a wildcard.
	Skipped []error
}

// A HostLog is one generation of a host discovery log page. Its fields are
// those of a [Log].
type HostLog struct {
	Generation uint64
	Honored    LogOptions
	Entries    []fabrics.HostEntry
	Skipped    []error
}

// ReadLog reads the discovery log, with labels and attributes if the controller
// has them. It starts over, up to ten times, if the log changes meanwhile. A log
// larger than [ClientConfig.MaxLogSize] fails with [ErrNoResources].
//
// If the controller's answers cannot be a whole log, ReadLog tries one command for
// all of it and then pieces of 4 KiB, and fails if neither gives one.
//
// A controller that has no log 00h or cannot report changes may serve the log as it
// was when the connection began. If such a log seems unchanged, ReadLog reads it on a
// new connection.
func (c *Client) ReadLog(ctx context.Context, opts LogOptions) (Log, error) {
	const id = nvme.LogDiscovery
	log, err := readLog(ctx, c, id, opts.lsp(id)|nvme.LSPExtended, nvme.ParseLog)
	for i, e := range log.Entries {
		log.Entries[i].Addr = netip.AddrPortFrom(inZoneOf(e.Addr.Addr(), c.addr.Addr()), e.Addr.Port())
	}
	return Log{log.Generation, logOptions(id, log.Flags), log.Entries, log.Skipped}, err
}

// ReadHostLog is [Client.ReadLog] for the log of registered hosts. A controller
// without one fails with [errors.ErrUnsupported].
func (c *Client) ReadHostLog(ctx context.Context, opts LogOptions) (HostLog, error) {
	const id = nvme.LogHostDiscovery
	log, err := readLog(ctx, c, id, opts.lsp(id), nvme.ParseHostLog)
	for i, e := range log.Entries {
		log.Entries[i].Addr = inZoneOf(e.Addr, c.addr.Addr())
	}
	return HostLog{log.Generation, logOptions(id, log.Flags), log.Entries, log.Skipped}, err
}

func readLog[E any](ctx context.Context, c *Client, id nvme.LogID, lsp uint8, parse func([]byte) (nvme.Log[E], error)) (log nvme.Log[E], err error) {
	scope, absent := logSteps, false
	if id == nvme.LogHostDiscovery {
		scope = hostLogSteps
	}
	err = c.call(ctx, scope, func(ctx context.Context, a *association, without Steps) (Steps, error) {
		if _, listed := a.logs[id]; id == nvme.LogHostDiscovery && (!listed || without&StepHostLog != 0) {
			absent = true
			return 0, nil
		}
		heard := c.changes.heard()
		if id == nvme.LogDiscovery && c.mayBeStale(ctx, a) {
			// If the controller accepts no second connection, the log is read on the first.
			_ = c.reconnect(ctx)
			a = c.current.Load()
		}
		r := logRead{association: a}
		b, err := r.read(ctx, id, lsp, without, c.cfg.MaxLogSize)
		if err == nil {
			log, err = parse(b)
		}
		if err != nil {
			return r.suspects(err, c.cfg.MaxLogSize == 0) & scope, err
		}
		if id != logRecord {
			c.changes.markRead(noticeOf(id), heard)
		}
		if id == nvme.LogDiscovery {
			a.lastRead = lastRead{r.start, log.LogHeader}
		}
		return r.used & scope, nil
	})
	switch {
	case errors.Is(err, nvme.ErrLogTooLarge):
		err = fmt.Errorf("%w: %w; raise MaxLogSize", ErrNoResources, err)
	case err == nil && absent:
		return log, c.unsupported("host discovery log")
	case err == nil:
		return log, nil
	}
	return log, fmt.Errorf("nvmetcp: read log %02Xh of %v: %w", uint8(id), c.addr, err)
}

// A logRead is one try to read a log. It notes the optional steps that it takes.
type logRead struct {
	*association
	start  nvme.GetLog // the first command
	used   Steps       // by any command
	failed Steps       // by the first command that failed since the read last started over
	err    error       // of that command
	inBody bool        // that command was not for the header
}

// shortRead is what Linux hosts read at a time, so every controller takes it.
const shortRead = 4096

func (r *logRead) read(ctx context.Context, id nvme.LogID, lsp uint8, without Steps, limit int) ([]byte, error) {
	lsp &= r.logs[id]
	for _, bit := range []uint8{nvme.LSPExtended, nvme.LSPPortLocal, nvme.LSPAll} {
		if stepsOf(nvme.GetLog{ID: id, LSP: bit})&without != 0 {
			lsp &^= bit
		}
	}
	reader := nvme.LogReader{
		Max: limit, Chunk: min(r.maxTransfer, 256<<10), Whole: r.maxTransfer,
		PreferWhole: without&StepOffsets != 0 || r.id.LPA&nvme.LPAExtendedData == 0,
	}
	if without&StepLongReads != 0 {
		reader.Chunk, reader.Whole = shortRead, shortRead
	}
	reader.Get = func(cmd nvme.GetLog, buf []byte) error {
		cmd.Retain = cmd.Retain && without&StepRetain == 0
		if r.start.Len == 0 {
			r.start = cmd
		}
		r.used |= stepsOf(cmd)
		err := r.getLog(ctx, cmd, buf)
		if err != nil && (r.err == nil || errors.Is(r.err, nvme.StatusDiscoverRestart) || !refused(err) && refused(r.err)) {
			r.failed, r.err, r.inBody = stepsOf(cmd), err, cmd.Offset+cmd.Len > nvme.LogHeaderSize
		}
		return err
	}
	return reader.Read(id, lsp)
}

// suspects returns the steps that may be why the read failed with err.
func (r *logRead) suspects(err error, defaultLimit bool) Steps {
	const ofBody = StepOffsets | StepLongReads | StepExtended | StepHostLog
	switch {
	case errors.Is(err, nvme.ErrLogTooLarge):
		return (r.used & StepExtended).when(defaultLimit)
	case errors.Is(err, nvme.ErrLogUnstable) && !errors.Is(r.err, nvme.StatusDiscoverRestart):
		return 0
	case r.err == nil: // The fault is in the data.
		return r.used & ofBody
	case r.inBody: // The header has shown that the other steps work.
		return r.failed & ofBody
	case errors.As(r.err, new(*violation)): // RAE has no bearing on the data.
		return r.failed &^ StepRetain
	}
	return r.failed
}

// stepsOf returns the optional steps that cmd takes.
func stepsOf(cmd nvme.GetLog) Steps {
	steps := StepOffsets.when(cmd.Offset > 0) | StepLongReads.when(cmd.Len > shortRead) | StepRetain.when(cmd.Retain)
	if cmd.ID == nvme.LogHostDiscovery {
		return steps | StepHostLog | StepAllHosts.when(cmd.LSP != 0)
	}
	return steps | StepExtended.when(cmd.LSP&nvme.LSPExtended != 0) | StepLogOptions.when(cmd.LSP&^nvme.LSPExtended != 0)
}

// maxLogHold is how long a CDC that has started empty may hold back the discovery
// log of a persistent connection.
const maxLogHold = 10 * time.Second

func (a *association) getLog(ctx context.Context, get nvme.GetLog, buf []byte) error {
	cmd := &command{name: "Get Log Page", sqe: get.SQE(), in: buf}
	if get.ID == nvme.LogDiscovery && get.Offset == 0 && a.keepAlive > 0 && a.info.Role == fabrics.CDC {
		cmd.timeout = a.timeout + maxLogHold
	}
	_, err := a.do(ctx, cmd)
	return err
}
