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
	case get.Index || get.Offset%4 != 0 || get.Len > uint64(c.srv.cfg.SRQ.MaxIOSize):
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
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	if !slices.Contains(c.logs(), get.ID) {
		return nil, nvme.StatusInvalidLogPage
	}
	data := make([]byte, get.Len)
	if get.ID == nvme.LogDiscovery {
		if !c.readDiscoveryLog(data, get.Offset) {
			return nil, nvme.StatusInvalidField
		}
	} else if page := c.logPage(get); get.Offset <= uint64(len(page)) {
		copy(data, page[get.Offset:])
	} else {
		return nil, nvme.StatusInvalidField
	}
	if !get.Retain {
		c.clearEvent(get.ID)
	}
	return data, nvme.StatusSuccess
}

// logs returns the log pages that c has.
func (c *controller) logs() []nvme.LogID {
	if c.isDiscovery() {
		return []nvme.LogID{nvme.LogSupported, nvme.LogDiscovery}
	}
	logs := []nvme.LogID{
		nvme.LogSupported, nvme.LogError, nvme.LogHealth, nvme.LogFirmware, nvme.LogChangedNamespaces, nvme.LogEffects,
	}
	if c.sub.hasANA {
		logs = append(logs, nvme.LogANA)
	}
	return logs
}

// logPage returns the whole of a log other than the discovery log. It needs srv.mu.
func (c *controller) logPage(get nvme.GetLog) []byte {
	switch get.ID {
	case nvme.LogSupported:
		var page nvme.SupportedLogs
		for _, id := range c.logs() {
			page.Add(id, 0)
		}
		return page[:]
	case nvme.LogANA:
		return c.anaLog(get.LSP&nvme.LSPGroupsOnly != 0)
	case nvme.LogHealth:
		return c.sub.healthLog()
	case nvme.LogFirmware:
		page := make([]byte, 512)
		page[0] = 1 // the active slot
		nvme.PutASCII(page[8:16], firmware)
		return page
	case nvme.LogChangedNamespaces:
		return nvme.MarshalNamespaceList(slices.Sorted(maps.Keys(c.events.changed)))
	case nvme.LogEffects:
		return effectsLog(c.announce())
	}
	// One unused entry of the error log: no status asks the host to look here.
	return make([]byte, 64)
}

// healthLog returns the SMART log. Its counters are the provider's. It needs srv.mu.
func (s *Subsystem) healthLog() []byte {
	const dataUnit = 1000 * 512
	stats := sum(s.offloaded, s.srq.stats())
	page := make([]byte, 512)
	page[3] = 100 // percent of the spare capacity
	le.PutUint64(page[32:], (stats.ReadBytes+dataUnit-1)/dataUnit)
	le.PutUint64(page[48:], (stats.WriteBytes+dataUnit-1)/dataUnit)
	le.PutUint64(page[64:], stats.Reads)
	le.PutUint64(page[80:], stats.Writes)
	le.PutUint64(page[128:], uint64(time.Since(s.started)/time.Hour))
	return page
}

// effectsLog returns the Commands Supported and Effects log.
func effectsLog(oncs uint16) []byte {
	const supported, changesBlocks = 1 << 0, 1 << 1
	page := make([]byte, 4096)
	admin, io := page[:1024], page[1024:]
	for _, op := range []nvme.Opcode{
		nvme.OpGetLogPage, nvme.OpIdentify, nvme.OpAbort, nvme.OpSetFeatures, nvme.OpGetFeatures, nvme.OpAsyncEvent, nvme.OpKeepAlive,
	} {
		admin[4*int(op)] = supported
	}
	io[4*nvme.OpFlush], io[4*nvme.OpRead], io[4*nvme.OpWrite] = supported, supported, supported|changesBlocks
	if oncs&nvme.ONCSDatasetManagement != 0 {
		io[4*nvme.OpDatasetManagement] = supported | changesBlocks
	}
	if oncs&nvme.ONCSWriteZeroes != 0 {
		io[4*nvme.OpWriteZeroes] = supported | changesBlocks
	}
	return page
}
