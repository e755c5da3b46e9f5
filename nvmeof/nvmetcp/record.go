package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
)

// The vendor specific log of a peer's own record has the format of the discovery log; see
// [logs.Contributor]. Another vendor may use the identifier too, so our server marks it in
// log 00h, by a particular log specific parameter.
const (
	logRecord  nvme.LogID = 0xe7
	recordMark uint8      = 0x6b
)

type recordSlot = logs.RecordSlot

// readRecord implements [logs.ReadRecord].
func (c *Client) readRecord(ctx context.Context) ([]logs.Contribution, error) {
	if c.current.Load().logs[logRecord] != recordMark {
		return nil, fmt.Errorf("nvmetcp: %v does not show a peer's own record: %w", c.addr, errors.ErrUnsupported)
	}
	log, err := readLog(ctx, c, logRecord, 0, nvme.ParseLog)
	if err != nil {
		return nil, err
	}
	if len(log.Skipped) > 0 || len(log.Entries) > 0 && log.Entries[0].Kind != fabrics.CurrentDiscovery {
		return nil, fmt.Errorf("%w: the record at %v is malformed", ErrProtocol, c.addr)
	}
	var all []logs.Contribution
	for _, e := range log.Entries {
		if e.Kind != fabrics.CurrentDiscovery {
			last := &all[len(all)-1]
			e.NotConnected = false
			last.Entries = append(last.Entries, e)
			continue
		}
		from := e.Addr.Addr()
		if from == logs.NoAddr {
			from = netip.Addr{}
		}
		k := logs.Contribution{Name: e.Label, Addr: from, Pulled: e.Persistent, Connected: !e.NotConnected}
		if k.Pulled {
			k.Port = e.Addr.Port()
		}
		all = append(all, k)
	}
	return all, nil
}

// serveRecord answers a read of the peer's own record. The page is kept only until
// its end has been read.
func (s *session) serveRecord(sqe *nvme.SQE, cmd nvme.GetLog) error {
	if cmd.Offset == 0 || s.record.View == nil {
		s.record = logs.NewPage(s.srv.logs.Record(s.peer))
	}
	page, length := s.record, uint64(s.record.Header.Length)
	if cmd.Offset == 0 && !cmd.Retain || cmd.Offset+cmd.Len >= length {
		s.record = logs.Page[fabrics.Entry]{}
	}
	if cmd.Offset > length {
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	return deliverPage(s, sqe, page)
}
