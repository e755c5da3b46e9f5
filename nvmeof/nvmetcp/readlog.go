package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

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
	if _, ok := c.logs[id]; !ok {
		return HostLog{}, fmt.Errorf("nvmetcp: %v has no host discovery log: %w", c.addr, errors.ErrUnsupported)
	}
	log, err := readLog(ctx, c, id, opts.lsp(id), nvme.ParseHostLog)
	for i, e := range log.Entries {
		log.Entries[i].Addr = inZoneOf(e.Addr, c.addr.Addr())
	}
	return HostLog{log.Generation, logOptions(id, log.Flags), log.Entries, log.Skipped}, err
}

func readLog[E any](ctx context.Context, c *Client, id nvme.LogID, lsp uint8, parse func([]byte) (nvme.Log[E], error)) (log nvme.Log[E], err error) {
	heard := c.changes.heard()
	reader := nvme.LogReader{
		Get:   func(cmd nvme.GetLog, buf []byte) error { return c.getLog(ctx, cmd, buf) },
		Chunk: min(c.maxTransfer, 256<<10),
		Max:   c.cfg.MaxLogSize,
	}
	b, err := reader.Read(id, lsp&c.logs[id])
	if errors.Is(err, nvme.ErrLogTooLarge) {
		err = fmt.Errorf("%w: %w; raise MaxLogSize", ErrNoResources, err)
	}
	if err == nil {
		log, err = parse(b)
	}
	if err != nil {
		return log, fmt.Errorf("nvmetcp: read log %02Xh of %v: %w", uint8(id), c.addr, err)
	}
	c.changes.markRead(noticeOf(id), heard)
	return log, nil
}

func (c *Client) getLog(ctx context.Context, cmd nvme.GetLog, buf []byte) error {
	_, err := c.queue.do(ctx, &command{name: "Get Log Page", sqe: cmd.SQE(), in: buf})
	return err
}

// listLogs learns which options the controller takes. One that predates the
// list of supported logs has the discovery log alone, with none.
func (c *Client) listLogs(ctx context.Context) error {
	var supported nvme.SupportedLogs
	err := c.getLog(ctx, nvme.GetLog{ID: nvme.LogSupported, Retain: true, Len: uint64(len(supported))}, supported[:])
	if err != nil {
		return unlessRefused(err)
	}
	c.logs = make(map[nvme.LogID]uint8)
	for _, n := range notices {
		if lsp, ok := supported.Lookup(n.event.Log()); ok {
			c.logs[n.event.Log()] = lsp
		}
	}
	c.logs[logRecord], _ = supported.Lookup(logRecord)
	return nil
}

// unlessRefused returns err, or nil if it is only a controller's refusal of a
// command that we can do without.
func unlessRefused(err error) error {
	if errors.As(err, new(*StatusError)) {
		return nil
	}
	return err
}
