package target

import (
	"cmp"
	"fmt"
	"log/slog"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
)

// ServerConfig holds the options of [NewServer]. The zero value works.
type ServerConfig struct {
	// Credentials makes hosts prove their names with DH-HMAC-CHAP before they read
	// the discovery log. Nil asks nobody for proof. It does not cover the
	// subsystems, which have hooks of their own.
	Credentials fabrics.CredentialsFunc

	// SRQ configures the offloaded path, of which each subsystem has its own while
	// hosts are connected to it. Here MaxIOSize is at least 8 KiB, and defaults to
	// 128 KiB, which most drives accept. MaxQPs limits the I/O queues of one
	// subsystem's hosts together. Staging must be nil, because SRQs cannot share
	// it. Linux hosts need a DataOffset of 0.
	SRQ offload.SRQConfig
	// StagingSize is the size in bytes of each SRQ's staging memory, which bounds
	// the data that a subsystem has in flight. The default is 8 times
	// SRQ.MaxIOSize, or the least that the device takes.
	StagingSize int
	// Timeout is how long a drive may take over a command before it counts as
	// failed, from 1 ms to a minute. The default of 15 seconds lets the server
	// act before a Linux host gives up, at 30.
	Timeout time.Duration
	// MaxKeepAlive is the longest keep-alive timeout that a host may ask for, and
	// so bounds how long one that has vanished keeps its controller. A longer one
	// gets Keep Alive Timeout Invalid (§3.9), and so does 0 unless the controller
	// is for discovery. The default is 10 minutes; Linux asks for 5 s.
	MaxKeepAlive time.Duration

	// MaxControllers limits the I/O controllers of all subsystems together, and
	// separately the discovery controllers. A host has one for each subsystem and
	// path. The default is 1,000. A device has room for 1,024 admin queues in all.
	MaxControllers int
	// MaxQueues limits the I/O queues of one controller, at most 65,535. The
	// default is 8. A controller is granted fewer when SRQ.MaxQPs runs short.
	MaxQueues int
	// QueueDepth is the most entries that a host's I/O queue may have, from 2 to
	// 1024. The default is 128.
	QueueDepth int
	// MinControllerID and MaxControllerID bound the identifiers of I/O
	// controllers, by default to 1 and 0xffef. Servers that are paths to one
	// subsystem need ranges that do not overlap. The identifiers of ports start at
	// MinControllerID too, so that they differ between such servers.
	MinControllerID, MaxControllerID uint16

	// Logger receives connections, refusals and failures. Nil is silent.
	Logger *slog.Logger
}

// SubsystemConfig describes a [Subsystem]. Only NQN is required, but no host is
// admitted until [Subsystem.SetHosts] names one.
type SubsystemConfig struct {
	// NQN names the subsystem.
	NQN fabrics.NQN
	// Serial and Model are shown to hosts: printable ASCII of at most 20 and 40
	// bytes. The default serial number is derived from NQN, and the default
	// model is "nvmfkit".
	Serial, Model string

	// Hosts lists the hosts that may discover the subsystem and connect to it.
	Hosts []fabrics.NQN
	// AnyHost admits every host instead.
	AnyHost bool
	// Credentials makes hosts prove their names with DH-HMAC-CHAP, on every queue
	// of the subsystem. It adds to Hosts and AnyHost: a host must pass both. Nil
	// asks nobody for proof.
	//
	// It is called for each queue and each re-authentication. A host for which it
	// returns the zero value is refused, but one that is connected stays until it
	// next authenticates. If it returns an error, a new queue gets Controller Busy,
	// which hosts retry, and connected hosts go on.
	Credentials fabrics.CredentialsFunc

	// Drives are served from the start: all their namespaces, numbered from 1 in
	// order. No drive may be listed twice. To choose the namespaces, or their IDs,
	// use [Subsystem.AddNamespace] instead.
	Drives []Drive

	// ANA, unless it is empty, turns on Asymmetric Namespace Access reporting. It
	// gives each group, from 1 to [MaxANAGroup], its first state on this path. The
	// namespaces of Drives are in group 1. Every path of a subsystem needs the same
	// groups. Hosts are promised that [fabrics.ANAChange] lasts a minute at most.
	ANA map[uint32]fabrics.ANAState
}

const (
	adminDepth     = nvme.MinAdminQueue
	connectTimeout = 30 * time.Second // from accepting a queue to its Connect
	minPage        = 4096             // CAP.MPSMIN, the unit of MDTS
)

// resolve fills in the defaults and checks the result, but leaves most of c.SRQ to
// the device.
func (c ServerConfig) resolve(caps offload.Caps) (ServerConfig, error) {
	c.SRQ.MaxIOSize = cmp.Or(c.SRQ.MaxIOSize, min(max(128<<10, c.SRQ.PageSize), caps.MaxIOSize))
	c.Timeout = cmp.Or(c.Timeout, 15*time.Second)
	c.MaxKeepAlive = cmp.Or(c.MaxKeepAlive, 10*time.Minute)
	c.MaxControllers = cmp.Or(c.MaxControllers, 1000)
	c.MaxQueues = cmp.Or(c.MaxQueues, 8)
	c.QueueDepth = cmp.Or(c.QueueDepth, 128)
	c.MinControllerID = cmp.Or(c.MinControllerID, 1)
	c.MaxControllerID = cmp.Or(c.MaxControllerID, nvme.MaxControllerID)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))

	var fault string
	switch {
	case c.SRQ.MaxIOSize < 2*minPage: // an MDTS of 0 means no limit
		fault = fmt.Sprintf("SRQ.MaxIOSize is %d, below %d", c.SRQ.MaxIOSize, 2*minPage)
	case c.StagingSize != 0 && c.StagingSize < c.SRQ.MaxIOSize:
		fault = fmt.Sprintf("StagingSize is %d, below SRQ.MaxIOSize, %d", c.StagingSize, c.SRQ.MaxIOSize)
	case c.Timeout < time.Millisecond || c.Timeout > time.Minute:
		fault = fmt.Sprintf("Timeout is %v, outside 1ms to 1m", c.Timeout)
	case c.MaxKeepAlive < time.Millisecond:
		fault = fmt.Sprintf("MaxKeepAlive is %v, below 1ms", c.MaxKeepAlive)
	case c.MaxControllers < 0:
		fault = fmt.Sprintf("MaxControllers is %d", c.MaxControllers)
	case c.MaxQueues < 0 || c.MaxQueues > 0xffff:
		fault = fmt.Sprintf("MaxQueues is %d, outside 1 to 65535", c.MaxQueues)
	case c.QueueDepth < 2 || c.QueueDepth > 1024:
		fault = fmt.Sprintf("QueueDepth is %d, outside 2 to 1024", c.QueueDepth)
	case c.MinControllerID > c.MaxControllerID || c.MaxControllerID > nvme.MaxControllerID:
		fault = fmt.Sprintf("controller identifiers %#x to %#x are not a range within 1 to 0xffef", c.MinControllerID, c.MaxControllerID)
	default:
		return c, nil
	}
	return c, errorf(syscall.EINVAL, "%s", fault)
}

// resolve fills in the defaults and checks the result.
func (c SubsystemConfig) resolve() (SubsystemConfig, error) {
	c.Serial = cmp.Or(c.Serial, defaultSerial(c.NQN))
	c.Model = cmp.Or(c.Model, defaultModel)

	if err := c.NQN.Validate(); err != nil {
		return c, errorf(err, "NQN")
	}
	for group, state := range c.ANA {
		if group < 1 || group > MaxANAGroup || !nvme.IsANAState(state) {
			return c, errorf(syscall.EINVAL, "ANA group %d is outside 1 to %d, or has no such state as %q", group, MaxANAGroup, state)
		}
	}
	var fault string
	switch {
	case c.NQN == fabrics.DiscoveryNQN:
		fault = "NQN is the name of the discovery subsystem"
	case !nvme.FitsASCII(c.Serial, 20):
		fault = fmt.Sprintf("Serial %q is not at most 20 bytes of printable ASCII", c.Serial)
	case !nvme.FitsASCII(c.Model, 40):
		fault = fmt.Sprintf("Model %q is not at most 40 bytes of printable ASCII", c.Model)
	case c.AnyHost && len(c.Hosts) > 0:
		fault = "both AnyHost and Hosts are set"
	default:
		return c, nil
	}
	return c, errorf(syscall.EINVAL, "%s", fault)
}

const defaultModel = "nvmfkit"

func defaultSerial(nqn fabrics.NQN) string {
	id := fabrics.DeriveUUID("serial", string(nqn))
	return fmt.Sprintf("%x", id[:10])
}

// errorf wraps err with the package's name and a description.
func errorf(err error, format string, args ...any) error {
	return fmt.Errorf("target: %s: %w", fmt.Sprintf(format, args...), err)
}
