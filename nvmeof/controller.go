package nvmeof

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// The names of A.1.1 and the keys of A.1.2.3.
const (
	serviceName = "nvme-disc"
	subtypeCDC  = "_cdc"
	subtypePull = "_ddcpull"
	keyProtocol = "p"
	keyNQN      = "nqn"
)

// ErrUnusable is wrapped by the error for an advertisement that does not say
// enough to connect, such as one without a transport.
var ErrUnusable = errors.New("unusable advertisement")

// A Controller is a discovery controller, as it is advertised.
type Controller struct {
	// Instance is the name that people see, at most 63 bytes. A.1.2.2 suggests
	// port, serial number and model: "port1-SN42-Array". In a controller that
	// was found it is any bytes; print it with %q.
	Instance string

	// Domain is where the controller is advertised. Zero means the publisher's.
	Domain dnssd.Name

	// Role is DDC or CDC. Zero means DDC.
	Role fabrics.Role

	// Pull says that a DDC asks for a pull registration (A.3.5).
	Pull bool

	// Unlisted says that the controller answers a subtype only, and not the base name. A
	// DDC that asks for a pull does that on a link with a CDC.
	Unlisted bool

	// Transport is how to connect. Zero means TCP.
	Transport fabrics.Transport

	// NQN is the unique name of the discovery subsystem. Zero means
	// [fabrics.DiscoveryNQN], which is for one that has no other (A.1.2.3).
	NQN fabrics.NQN

	// Host, Addrs and Port are as in [dnssd.Service]. To advertise, only Port
	// is needed.
	Host  dnssd.Name
	Addrs []netip.Addr
	Port  uint16

	// TXT holds attributes other than "p" and "nqn", such as a vendor's own.
	TXT txtrecord.Record
}

// AddrPorts returns each of c.Addrs with c.Port.
func (c Controller) AddrPorts() []netip.AddrPort {
	addrs := make([]netip.AddrPort, len(c.Addrs))
	for i, a := range c.Addrs {
		addrs[i] = netip.AddrPortFrom(a, c.Port)
	}
	return addrs
}

// Clone returns a copy of c that shares no memory that can change.
func (c Controller) Clone() Controller {
	c.Addrs = slices.Clone(c.Addrs)
	return c
}

// Equal reports whether c and o are the same in every field. The case of Domain
// and Host does not matter.
func (c Controller) Equal(o Controller) bool {
	return c.Instance == o.Instance && c.Domain.Equal(o.Domain) && c.Role == o.Role &&
		c.Pull == o.Pull && c.Unlisted == o.Unlisted && c.Transport == o.Transport && c.NQN == o.NQN &&
		c.Host.Equal(o.Host) && slices.Equal(c.Addrs, o.Addrs) && c.Port == o.Port && c.TXT == o.TXT
}

// Service returns the service that advertises c (A.1.2). It is strict: the
// error, which wraps [fabrics.ErrInvalid], names what TP8009 or RFC 6763 forbids.
func (c Controller) Service() (dnssd.Service, error) {
	s, err := c.service()
	if err = cmp.Or(c.check(), err, s.Validate()); err != nil {
		return dnssd.Service{}, invalid(err)
	}
	return s, nil
}

// invalid wraps the reason for refusing a controller in [fabrics.ErrInvalid].
func invalid(why error) error { return fmt.Errorf("%w controller: %w", fabrics.ErrInvalid, why) }

// refusal does the same for a publisher's error, if that is about a bad value.
func refusal(err error) error {
	if errors.Is(err, dnssd.ErrInvalid) {
		return invalid(err)
	}
	return err
}

// check validates a controller that we advertise against TP8009.
func (c Controller) check() error {
	switch {
	case c.Role > fabrics.CDC:
		return fmt.Errorf("%v: must be ddc or cdc", c.Role)
	case c.Role == fabrics.CDC && c.Pull:
		return errors.New("only a DDC can ask for a pull (TP8009 A.3.5)")
	case c.Transport != 0 && !c.Transport.IsValid() || c.Transport == fabrics.RDMA:
		return fmt.Errorf("transport %q: must be tcp, roce or iwarp (TP8009 A.1.2.3)", c.Transport)
	}
	return cmp.Or(c.NQN, fabrics.DiscoveryNQN).Validate()
}

// service is Service without the checks, for what someone else advertised.
func (c Controller) service() (dnssd.Service, error) {
	transport := cmp.Or(c.Transport, fabrics.TCP)
	s := dnssd.Service{
		Instance: c.Instance, Type: serviceType(protocol(transport)), Domain: c.Domain,
		Unlisted: c.Unlisted, Host: c.Host, Addrs: slices.Clone(c.Addrs), Port: c.Port,
	}
	if c.Role == fabrics.CDC {
		s.Subtypes = []string{subtypeCDC}
	} else if c.Pull {
		s.Subtypes = []string{subtypePull}
	}
	// Both keys are always written, in lower case, because nvme-cli reads no other case and
	// SPDK skips a service without an NQN.
	attrs := []txtrecord.Attr{
		txtrecord.Pair(keyProtocol, transport.String()),
		txtrecord.Pair(keyNQN, string(cmp.Or(c.NQN, fabrics.DiscoveryNQN))),
	}
	var err error
	s.TXT, err = txtrecord.New(slices.AppendSeq(attrs, c.TXT.All())...)
	return s, err
}

func serviceType(p dnssd.Protocol) dnssd.Type { return dnssd.Type{Name: serviceName, Protocol: p} }

// protocol returns the label for a transport (Figure NEW.ES4).
func protocol(t fabrics.Transport) dnssd.Protocol {
	if t == fabrics.RoCE || t == fabrics.RDMA {
		return dnssd.UDP
	}
	return dnssd.TCP
}

// FromService returns the controller that a found service advertises, with its Role,
// Transport and NQN set. It is tolerant of what equipment sends: keys and transports in any
// case, a transport under the wrong protocol label, pairs joined by commas, and an NQN that
// is missing or not in the standard form. For any other fault, the error wraps
// [ErrUnusable].
func FromService(s dnssd.Service) (Controller, error) {
	c := Controller{
		Instance: s.Instance, Domain: s.Domain, Role: fabrics.DDC, Unlisted: s.Unlisted,
		Host: s.Host, Addrs: slices.Clone(s.Addrs), Port: s.Port,
	}
	if s.HasSubtype(subtypeCDC) {
		c.Role = fabrics.CDC
	} else {
		c.Pull = s.HasSubtype(subtypePull)
	}
	var err error
	switch {
	case !strings.EqualFold(s.Type.Name, serviceName):
		err = fmt.Errorf("type %q is not _%s", s.Type, serviceName)
	case s.Port == 0:
		err = errors.New("its port is 0")
	default:
		err = c.readTXT(s.TXT, s.Type.Protocol)
	}
	if err != nil {
		return Controller{}, fmt.Errorf("%w of %q: %w", ErrUnusable, s.Instance, err)
	}
	return c, nil
}
