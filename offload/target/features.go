package target

import (
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

const (
	featureHostID nvme.Feature = 0x81

	statusNotChangeable nvme.Status = 0x10e
)

// fixedFeatures are the features of an I/O controller that have one value.
var fixedFeatures = map[nvme.Feature]uint32{
	0x01:                   7, // arbitration: no limit to a burst
	0x02:                   0, // power state
	0x04:                   0, // temperature threshold
	0x05:                   0, // error recovery: no time limit
	nvme.FeatureWriteCache: 1, // enabled
	0x0a:                   0, // write atomicity
}

func (c *controller) getFeature(cmd command) reply {
	f, arg := cmd.Feature()
	if f == featureHostID && arg&1 != 0 && !c.discovery {
		return cmd.send(c.host.ID[:])
	}
	c.t.mu.Lock()
	defer c.t.mu.Unlock()
	switch fixed, isFixed := fixedFeatures[f]; {
	case f == nvme.FeatureEvents:
		return reply{result: uint64(c.events.enabled)}
	case f == nvme.FeatureKeepAlive:
		return reply{result: uint64(c.keepAlive.Milliseconds())}
	case c.discovery:
	case f == nvme.FeatureQueues:
		return c.queueCounts()
	case isFixed:
		return reply{result: uint64(fixed)}
	}
	return failure(nvme.StatusInvalidField)
}

func (c *controller) setFeature(cmd command) reply {
	const save = 1 << 31
	if cmd.CDW(10)&save != 0 {
		return failure(nvme.StatusNotSaveable)
	}
	f, value := cmd.Feature()
	c.t.mu.Lock()
	defer c.t.mu.Unlock()
	switch fixed, isFixed := fixedFeatures[f]; {
	case f == nvme.FeatureEvents:
		c.events.enabled = nvme.EventMask(value)
		c.nudge()
		return reply{}
	case f == nvme.FeatureKeepAlive:
		timeout := time.Duration(value) * time.Millisecond
		if !c.acceptsKeepAlive(timeout) {
			return failure(nvme.StatusKeepAliveInvalid)
		}
		c.keepAlive = timeout
		return reply{}
	case c.discovery:
	case f == nvme.FeatureQueues:
		return c.grantQueues(uint16(value), uint16(value>>16))
	case f == featureHostID:
		return failure(nvme.StatusSequence) // Connect has set it
	case isFixed && value == fixed:
		return reply{}
	case isFixed:
		return failure(statusNotChangeable)
	}
	return failure(nvme.StatusInvalidField)
}

// grantQueues answers a request for zero-based numbers of submission and
// completion queues. A host gives up if a queue that it was granted is then
// rejected, so the grant leaves out what other controllers were promised.
// It needs t.mu.
func (c *controller) grantQueues(sq, cq uint16) reply {
	switch {
	case sq == 0xffff || cq == 0xffff:
		return failure(nvme.StatusInvalidField)
	case len(c.queues) > 0:
		return failure(nvme.StatusSequence)
	case c.granted == 0: // the first grant holds until a reset
		free := c.t.cfg.SRQ.MaxQPs
		for _, other := range c.t.io.controllers {
			free -= max(other.granted, len(other.queues))
		}
		c.granted = max(1, min(int(sq)+1, int(cq)+1, c.t.cfg.MaxQueues, free))
	}
	return c.queueCounts()
}

// queueCounts needs t.mu.
func (c *controller) queueCounts() reply {
	n := uint64(c.queueLimit() - 1)
	return reply{result: n<<16 | n}
}
