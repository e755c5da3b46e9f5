package target

import (
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

const (
	featureTemperature   nvme.Feature = 0x04
	featureErrorRecovery nvme.Feature = 0x05
	featureHostID        nvme.Feature = 0x81

	underTemperature = 1 << 20 // THSEL: the lower threshold, which is 0

	statusNotChangeable nvme.Status = 0x10e
)

// fixedFeatures are the features of an I/O controller that have one value.
var fixedFeatures = map[nvme.Feature]uint32{
	0x01:                   7, // arbitration: no limit to a burst
	0x02:                   0, // power state
	featureTemperature:     nvme.WarningTemperature,
	featureErrorRecovery:   0, // no time limit
	nvme.FeatureWriteCache: 1, // enabled
	0x0a:                   0, // write atomicity
}

func (c *controller) getFeature(cmd command) reply {
	f, arg := cmd.Feature()
	if f == featureHostID && arg&1 != 0 && !c.isDiscovery() {
		return cmd.send(c.host.ID[:])
	}
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	switch fixed, isFixed := fixedFeatures[f]; {
	case f == nvme.FeatureEvents:
		return reply{result: uint64(c.events.enabled)}
	case f == nvme.FeatureKeepAlive:
		return reply{result: uint64(c.keepAlive.Milliseconds())}
	case c.isDiscovery():
	case !c.featureStatus(cmd).OK():
		return reply{status: c.featureStatus(cmd)}
	case f == nvme.FeatureQueues:
		return c.queueCounts()
	case f == featureTemperature && arg&underTemperature != 0:
		return reply{}
	case isFixed:
		return reply{result: uint64(fixed)}
	}
	return failure(nvme.StatusInvalidField)
}

// featureStatus fails the one feature that belongs to a namespace, if that is not
// accessible (Figure 588). It needs srv.mu.
func (c *controller) featureStatus(cmd command) nvme.Status {
	if f, _ := cmd.Feature(); f == featureErrorRecovery {
		if ns := c.sub.lookup(cmd.NSID()); ns != nil {
			return nvme.ANAStatus(ns.state())
		}
	}
	return nvme.StatusSuccess
}

func (c *controller) setFeature(cmd command) (r reply, held bool) {
	const save = 1 << 31
	if cmd.CDW(10)&save != 0 {
		return failure(nvme.StatusNotSaveable), false
	}
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	before := c.granted
	r = c.changeFeature(cmd)
	return r, c.granted != before && c.answerInOrder(cmd, r)
}

// changeFeature needs srv.mu.
func (c *controller) changeFeature(cmd command) reply {
	f, value := cmd.Feature()
	switch fixed, isFixed := fixedFeatures[f]; {
	case f == nvme.FeatureEvents:
		c.events.enabled = nvme.EventMask(value)
		c.wakeDelivery()
		return reply{}
	case f == nvme.FeatureKeepAlive:
		timeout := time.Duration(value) * time.Millisecond
		if !c.acceptsKeepAlive(timeout) {
			return failure(nvme.StatusKeepAliveInvalid)
		}
		c.keepAlive = timeout
		return reply{}
	case c.isDiscovery():
	case !c.featureStatus(cmd).OK():
		return reply{status: c.featureStatus(cmd)}
	case f == nvme.FeatureQueues:
		return c.grantQueues(uint16(value), uint16(value>>16))
	case f == featureHostID:
		return failure(nvme.StatusSequence) // Connect has set it
	case isFixed && value == fixed, f == featureTemperature && value == underTemperature:
		return reply{}
	case isFixed:
		return failure(statusNotChangeable)
	}
	return failure(nvme.StatusInvalidField)
}

// grantQueues answers a request for zero-based numbers of submission and
// completion queues. A host gives up if a queue that it was granted is then
// rejected, so the grant leaves out what other controllers were promised.
// It needs srv.mu.
func (c *controller) grantQueues(sq, cq uint16) reply {
	switch {
	case sq == 0xffff || cq == 0xffff:
		return failure(nvme.StatusInvalidField)
	case len(c.queues) > 0:
		return failure(nvme.StatusSequence)
	case c.granted == 0: // the first grant holds until a reset
		c.granted = max(1, min(int(sq)+1, int(cq)+1, c.srv.cfg.MaxQueues, c.sub.freeQueues(c)))
	}
	return c.queueCounts()
}

// queueCounts needs srv.mu.
func (c *controller) queueCounts() reply {
	n := uint64(c.queueLimit() - 1)
	return reply{result: n<<16 | n}
}
