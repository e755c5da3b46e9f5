package target

import (
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

func (c *controller) getLog(cmd command) reply {
	get := cmd.GetLog()
	switch {
	case get.Index || get.Offset%4 != 0 || get.Len > uint64(c.t.cfg.SRQ.MaxIOSize):
		return failure(nvme.StatusInvalidField)
	case get.Len != uint64(cmd.raw.DataLen()):
		return failure(nvme.StatusSGLLength)
	}
	data, status := c.readLog(get)
	if !status.OK() {
		return failure(status)
	}
	return cmd.send(data)
}

// readLog returns part of a log, with zeros past its end. It clears the log's
// event in the same step, so that no change falls between the two.
func (c *controller) readLog(get nvme.GetLog) ([]byte, nvme.Status) {
	c.t.mu.Lock()
	defer c.t.mu.Unlock()
	page := c.logPage(get.ID)
	switch {
	case page == nil:
		return nil, nvme.StatusInvalidLogPage
	case get.Offset > uint64(len(page)):
		return nil, nvme.StatusInvalidField
	}
	if event, _ := c.notice(); get.ID == event.Log() && !get.Retain {
		c.events.masked, c.events.changed = false, nil
		c.nudge()
	}
	data := make([]byte, get.Len)
	copy(data, page[get.Offset:])
	return data, nvme.StatusSuccess
}

// logs returns the log pages that c has.
func (c *controller) logs() []nvme.LogID {
	if c.discovery {
		return []nvme.LogID{nvme.LogSupported, nvme.LogDiscovery}
	}
	return []nvme.LogID{
		nvme.LogSupported, nvme.LogError, nvme.LogHealth, nvme.LogFirmware, nvme.LogChangedNamespaces, nvme.LogEffects,
	}
}

// logPage returns a whole log, or nil if c has none such. It needs t.mu.
func (c *controller) logPage(id nvme.LogID) []byte {
	if !slices.Contains(c.logs(), id) {
		return nil
	}
	switch t := c.t; id {
	case nvme.LogSupported:
		var page nvme.SupportedLogs
		for _, id := range c.logs() {
			page.Add(id, 0)
		}
		return page[:]
	case nvme.LogDiscovery:
		if !t.allowed(c.host.NQN) {
			return nvme.MarshalLog(t.generation, 0, nil)
		}
		return nvme.MarshalLog(t.generation, 0, t.entries)
	case nvme.LogHealth:
		return t.healthLog()
	case nvme.LogFirmware:
		page := make([]byte, 512)
		page[0] = 1 // the active slot
		nvme.PutASCII(page[8:16], firmware)
		return page
	case nvme.LogChangedNamespaces:
		return nvme.MarshalNamespaceList(slices.Sorted(maps.Keys(c.events.changed)))
	case nvme.LogEffects:
		return effectsLog()
	}
	// One unused entry of the error log: no status asks the host to look here.
	return make([]byte, 64)
}

// healthLog returns the SMART log. Its counters are the provider's.
func (t *Target) healthLog() []byte {
	const dataUnit = 1000 * 512
	s := t.srq.Stats()
	page := make([]byte, 512)
	page[3] = 100 // percent of the spare capacity
	le.PutUint64(page[32:], (s.ReadBytes+dataUnit-1)/dataUnit)
	le.PutUint64(page[48:], (s.WriteBytes+dataUnit-1)/dataUnit)
	le.PutUint64(page[64:], s.Reads)
	le.PutUint64(page[80:], s.Writes)
	le.PutUint64(page[128:], uint64(time.Since(t.started)/time.Hour))
	return page
}

// effectsLog returns the Commands Supported and Effects log.
func effectsLog() []byte {
	const supported, changesBlocks = 1 << 0, 1 << 1
	page := make([]byte, 4096)
	admin, io := page[:1024], page[1024:]
	for _, op := range []nvme.Opcode{
		nvme.OpGetLogPage, nvme.OpIdentify, nvme.OpAbort, nvme.OpSetFeatures, nvme.OpGetFeatures, nvme.OpAsyncEvent, nvme.OpKeepAlive,
	} {
		admin[4*int(op)] = supported
	}
	io[4*nvme.OpFlush], io[4*nvme.OpRead], io[4*nvme.OpWrite] = supported, supported, supported|changesBlocks
	return page
}
