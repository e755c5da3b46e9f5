package host

import (
	"fmt"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// An Origin is how the host learned of a discovery controller.
type Origin uint8

// The origins.
const (
	Static     Origin = iota + 1 // from [Config.Static]
	Advertised                   // from a browser
	Referred                     // from another controller's log
)

// String returns "static", "advertised" or "referred".
func (o Origin) String() string {
	switch o {
	case Static:
		return "static"
	case Advertised:
		return "advertised"
	case Referred:
		return "referred"
	}
	return fmt.Sprintf("Origin(%d)", uint8(o))
}

// MarshalText implements [encoding.TextMarshaler] with [Origin.String].
func (o Origin) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// A Source is a discovery controller, as the host learned of it in one way.
// Sources that lead to the same address share one connection.
type Source struct {
	Origin    Origin
	Instance  string     // the advertised name: any bytes, so print it with %q
	Link      string     // where the advertisement, or the one that led to the referral, was discovered
	Domain    dnssd.Name // the domain of that advertisement: "local." for multicast DNS
	Withdrawn bool       // the advertisement is gone; see [Config.Linger]
	Transport fabrics.Transport

	// Root is the entry of [Config.Static] that it is, or whose referrals led to it,
	// with the defaults filled in.
	Root Address `json:",omitzero"`

	// Reachable says that the view has its current log. Otherwise Err is why, once
	// a try has failed. [View.Sources] has the latest; a change of Err alone is no
	// change to a [Path], whose copy may be older or nil.
	Reachable bool
	Err       error `json:"-"`

	// These are from the last connection that gave a log. Before the first, Addr is
	// the first address to try and the rest are zero.
	Addr       netip.AddrPort
	NQN        fabrics.NQN // as the controller names itself
	Role       fabrics.Role
	Persistent bool // it reports changes; otherwise it is polled
	Registered bool // it accepted this host's registration

	// Proof says how that connection was authenticated, if it was over TCP.
	Proof fabrics.Proof `json:",omitzero"`

	// Lacks lists the optional steps that the view does without at this controller.
	Lacks nvmetcp.Steps `json:",omitempty"`
}

// String returns the controller's address and, if it has one, its advertised name.
// It is safe for a terminal.
func (s Source) String() string {
	text := s.Origin.String() + " controller"
	if s.Instance != "" {
		text = fmt.Sprintf("%q", s.Instance)
	}
	if s.Origin == Static && s.Root.Name != "" {
		text += fmt.Sprintf(" %q", s.Root.Name)
	}
	if s.Addr.IsValid() {
		text += " at " + s.Addr.String()
	}
	if s.Withdrawn {
		text += " (withdrawn)"
	}
	return text
}
