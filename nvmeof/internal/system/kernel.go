package system

import (
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Kernel is a [System] with a simulated NVMe host driver, which package host uses in
// place of that of Linux. Errors wrap the numbers that Linux gives.
type Kernel interface {
	System

	// Connect is a write to /dev/nvme-fabrics. It returns the controller's name.
	Connect(options string) (name string, err error)

	// Controllers returns copies, the oldest first.
	Controllers() []Controller

	// Set writes an attribute of a controller in sysfs, unless the controller has gone.
	Set(serial uint64, attr, value string) error

	// AddKey puts a TLS key in the keyring, unless it is there, and returns its number.
	AddKey(fabrics.PSK) int

	// TryLock locks a subsystem against other callers, or fails with EAGAIN.
	TryLock(fabrics.NQN) (unlock func(), err error)

	// Idle returns an error if one of the block devices is in use.
	Idle(devices ...string) error
}

// A Controller is one connection of a [Kernel].
type Controller struct {
	Name      string
	Serial    uint64 // tells it from a later controller of the same name
	NQN, Host fabrics.NQN
	Transport fabrics.Transport
	Addr      netip.AddrPort
	Local     netip.Addr // host_traddr
	Link      string     // host_iface
	Source    netip.Addr // src_addr
	Live, TLS bool

	LossTimeout                  time.Duration // zero is for ever, and less is not at all
	HostSecret, ControllerSecret string
	Namespaces                   []Namespace
}

// A Namespace is a volume as one [Controller] shows it.
type Namespace struct {
	ID          uint32
	UUID, NGUID fabrics.UUID
	Size        int64
	ANA         fabrics.ANAState
	Device      string
}
