package fabrics

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
)

// An Entry is one record of the discovery log page (Figures 294 and 295): one
// way to reach one subsystem. NQN, Transport and Addr are required; the zero
// values of the rest describe an ordinary NVM subsystem.
type Entry struct {
	Kind      Kind
	NQN       NQN
	Transport Transport

	// Addr is where to connect. A zone is never sent, since it means nothing
	// to another machine.
	Addr netip.AddrPort

	// PortID tells the ports of one subsystem apart.
	PortID uint16

	// Static says that the subsystem uses the static controller model, and
	// that a host must ask for ControllerID, which may be [AnyController].
	// Otherwise ControllerID is zero.
	Static       bool
	ControllerID uint16

	// AdminQueueSize is the largest admin queue allowed. Values below the
	// minimum, 32, are sent as 32.
	AdminQueueSize uint16

	SecureChannel  Requirement
	Authentication Authentication
	Security       Security // TCP only
	PartitionKey   uint16   // RDMA only

	FlowControlOptional bool // submission queue flow control may be turned off
	ZeroHostID          bool // a host identifier of zero is accepted
	DuplicateInfo       bool // DUPRETINFO: this port returns the same log as the others so marked
	Persistent          bool // EPCSD: this discovery port supports persistent connections
	NotConnected        bool // NCC: the CDC has no connection with whoever registered the entry

	// Label and Attributes travel only in extended entries.
	Label      string // a name for people, at most MaxLabelLen bytes
	Attributes []Attribute
}

// AnyController asks a subsystem with static controllers for any free one.
const AnyController = 0xfffe

// Limits on the extended part of an entry.
const (
	MaxLabelLen      = 256  // bytes in a label
	MaxAttributesLen = 2048 // bytes in all Attributes, counting 4 for each header
)

// An Attribute is an extended attribute (Figure 499) that has no field of its
// own, such as one of the vendor-specific types FF00h to FFFFh.
type Attribute struct {
	Type  uint16 // above 3: host identifiers and labels have fields
	Value []byte // not empty, and a multiple of 4 bytes
}

// Validate reports whether e can be served and acted upon. The name need only
// pass [ParseNQN], because an entry often describes someone else's subsystem.
// The address must be a unicast one with a port, so not a wildcard.
func (e Entry) Validate() error {
	if _, err := ParseNQN(string(e.NQN)); err != nil {
		return err
	}
	err := cmp.Or(kinds.check(e.Kind), transports.check(e.Transport), checkAddr(e.Addr.Addr()),
		requirements.check(e.SecureChannel), authentications.check(e.Authentication),
		securities.check(e.Security), checkExtended(e.Label, e.Attributes))
	switch {
	case err != nil:
	case e.Addr.Port() == 0:
		err = fmt.Errorf("%w address %q: the port must not be 0", ErrInvalid, e.Addr)
	case !e.Static && e.ControllerID != 0:
		err = fmt.Errorf("%w controller ID %d: needs Static", ErrInvalid, e.ControllerID)
	case e.ControllerID >= 0xfff0 && e.ControllerID != AnyController:
		err = fmt.Errorf("%w controller ID %#x: is reserved", ErrInvalid, e.ControllerID)
	default:
		return nil
	}
	return fmt.Errorf("%w (entry for %q)", err, string(e.NQN))
}

// NeedsSecureChannel reports whether e must never be connected without a secure channel.
func (e Entry) NeedsSecureChannel() bool {
	return e.SecureChannel == SecureRequired || e.Authentication == AuthThenSecureChannel
}

// Equal reports whether e and o are the same in every field, counting admin
// queue sizes below 32 as 32.
func (e Entry) Equal(o Entry) bool {
	return e.Kind == o.Kind && e.NQN == o.NQN && e.Transport == o.Transport && e.Addr == o.Addr &&
		e.PortID == o.PortID && e.Static == o.Static && e.ControllerID == o.ControllerID &&
		max(e.AdminQueueSize, 32) == max(o.AdminQueueSize, 32) && e.SecureChannel == o.SecureChannel &&
		e.Authentication == o.Authentication && e.Security == o.Security &&
		e.PartitionKey == o.PartitionKey && e.FlowControlOptional == o.FlowControlOptional &&
		e.ZeroHostID == o.ZeroHostID && e.DuplicateInfo == o.DuplicateInfo &&
		e.Persistent == o.Persistent && e.NotConnected == o.NotConnected &&
		e.Label == o.Label && equalAttributes(e.Attributes, o.Attributes)
}

// Clone returns a copy of e that shares no memory with it.
func (e Entry) Clone() Entry {
	e.Attributes = cloneAttributes(e.Attributes)
	return e
}

// A HostEntry is one record of the host discovery log page (Figure 299): one
// address of one host. Host, Transport and Addr are required.
type HostEntry struct {
	Host      Host
	Transport Transport
	Addr      netip.Addr // a zone is never sent

	Security     Security // TCP only
	PartitionKey uint16   // RDMA only
	NotConnected bool     // NCC: the host is not connected to the CDC

	Label      string // a name for people, at most MaxLabelLen bytes
	Attributes []Attribute
}

// Validate reports whether e can be served, by the rules of [Entry.Validate].
func (e HostEntry) Validate() error {
	if _, err := ParseNQN(string(e.Host.NQN)); err != nil {
		return err
	}
	err := cmp.Or(transports.check(e.Transport), checkAddr(e.Addr),
		securities.check(e.Security), checkExtended(e.Label, e.Attributes))
	if err != nil {
		return fmt.Errorf("%w (entry for host %q)", err, string(e.Host.NQN))
	}
	return nil
}

// Equal reports whether e and o are the same in every field.
func (e HostEntry) Equal(o HostEntry) bool {
	return e.Host == o.Host && e.Transport == o.Transport && e.Addr == o.Addr &&
		e.Security == o.Security && e.PartitionKey == o.PartitionKey &&
		e.NotConnected == o.NotConnected && e.Label == o.Label &&
		equalAttributes(e.Attributes, o.Attributes)
}

// Clone returns a copy of e that shares no memory with it.
func (e HostEntry) Clone() HostEntry {
	e.Attributes = cloneAttributes(e.Attributes)
	return e
}

func checkAddr(a netip.Addr) error {
	if u := a.WithZone("").Unmap(); !u.IsGlobalUnicast() && !u.IsLinkLocalUnicast() && !u.IsLoopback() {
		return fmt.Errorf("%w address %q: must be a unicast address that a peer can reach", ErrInvalid, a)
	}
	return nil
}

func checkExtended(label string, attrs []Attribute) error {
	if label != "" {
		if rule := checkText(label, MaxLabelLen); rule != "" {
			return fmt.Errorf("%w label %.256q: %s", ErrInvalid, label, rule)
		}
	}
	total := 0
	for _, a := range attrs {
		if a.Type <= 3 || len(a.Value) == 0 || len(a.Value)%4 != 0 {
			return fmt.Errorf("%w attribute of type %#x and %d bytes: the type must be above 3 and the length a positive multiple of 4",
				ErrInvalid, a.Type, len(a.Value))
		}
		if total += 4 + len(a.Value); total > MaxAttributesLen {
			return fmt.Errorf("%w attributes: the limit is %d bytes", ErrInvalid, MaxAttributesLen)
		}
	}
	return nil
}

func equalAttributes(a, b []Attribute) bool {
	return slices.EqualFunc(a, b, func(a, b Attribute) bool {
		return a.Type == b.Type && slices.Equal(a.Value, b.Value)
	})
}

func cloneAttributes(attrs []Attribute) []Attribute {
	attrs = slices.Clone(attrs)
	for i := range attrs {
		attrs[i].Value = slices.Clone(attrs[i].Value)
	}
	return attrs
}
