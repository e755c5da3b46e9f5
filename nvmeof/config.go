package nvmeof

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
)

// A RegistrationMode is the way in which a DDC's subsystems get into a CDC.
type RegistrationMode uint8

// The ways to register.
const (
	NoRegistration RegistrationMode = iota // "none": the DDC ignores CDCs
	Push                                   // "push": the DDC sends its entries to each CDC
	Pull                                   // "pull": the DDC asks each CDC to read its log
)

var registrations = []string{"none", "push", "pull"}

// String returns the text form.
func (r RegistrationMode) String() string {
	if r > Pull {
		return fmt.Sprintf("registration(%d)", uint8(r))
	}
	return registrations[r]
}

// MarshalText implements [encoding.TextMarshaler].
func (r RegistrationMode) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *RegistrationMode) UnmarshalText(text []byte) error {
	i := slices.Index(registrations, string(text))
	if i < 0 {
		return fmt.Errorf("%w registration %q: must be none, push or pull", fabrics.ErrInvalid, text)
	}
	*r = RegistrationMode(i)
	return nil
}

// AdvertiseConfig says where and how [Advertise] publishes a controller.
type AdvertiseConfig struct {
	// Publishers carry the advertisement, such as an mdns.Node and a DNS server.
	// With none, the controller only looks for its peers.
	Publishers []dnssd.Publisher

	// Browsers find the controller's peers; see [Advertisement.Watch]. Without browsers it
	// has no peers, so a DDC never stops answering the base name.
	Browsers []dnssd.Browser

	// Links limits publishing and browsing to the named links, but not where a controller
	// listens. A DNS server gets the addresses of those links, and is browsed regardless.
	// Empty means every link of the publishers and browsers. See [Advertisement.SetLinks].
	Links []string

	// Registration is how a DDC registers. It must be zero for a CDC.
	Registration RegistrationMode

	// StayListed keeps a DDC that registers visible to hosts even where there
	// is a CDC (A.3.1 c).
	StayListed bool

	// NoPullSubtype turns off _ddcpull, which Base Specification 2.1 marks
	// obsolete in favor of kickstart: a DDC does not answer it, and a CDC does
	// not ask for it.
	NoPullSubtype bool

	// LookTime is how long a DDC that registers looks for a CDC before it first answers the
	// base name. The time overlaps the probing of multicast DNS. Zero means 1.25 s.
	LookTime time.Duration

	// HoldDown is how long a DDC that registers waits before it answers the base name
	// again, on a link whose last CDC has gone. It also waits this long on every link after
	// its own start. Without the wait, hosts read from the DDC what a CDC's zones hide
	// while that CDC restarts.
	//
	// Make it longer than such a restart. On a link without a CDC, new hosts then find the
	// DDC that much later. Zero means no wait, as in A.3.4.
	HoldDown time.Duration

	// YieldInDNS makes a DDC that registers remove its base name from DNS servers too,
	// while it knows of a CDC there or on any link. Publish the CDC in DNS as well, and
	// give it a lease, because the records of a dead CDC hide the DDC for as long as they
	// stay.
	YieldInDNS bool

	// Accept decides which peers count. A peer that it refuses is not reported, and a DDC
	// does not stop answering the base name for it. It may be called from several
	// goroutines at once. If it panics, the panic is logged and that peer is refused. Nil
	// accepts all.
	Accept func(Event) bool

	// Logger is told of peers, names and failures. Nil is silent.
	Logger *slog.Logger
}

// unlistsForCDCs reports whether the controller is a DDC that stops answering the base name on a
// link with a CDC.
func (cfg *AdvertiseConfig) unlistsForCDCs() bool {
	return cfg.Registration != NoRegistration && !cfg.StayListed && len(cfg.Browsers) > 0
}

// look returns how long a DDC looks for a CDC.
func (cfg *AdvertiseConfig) look() time.Duration { return cmp.Or(cfg.LookTime, dial.DefaultLook) }

// peers returns the names for which a controller queries: A.3.3 for a DDC, A.4.3 for a CDC.
func (cfg *AdvertiseConfig) peers(role fabrics.Role) Selection {
	switch {
	case role == fabrics.CDC && !cfg.NoPullSubtype:
		return CDCs | Pulls
	case role == fabrics.CDC || cfg.Registration != NoRegistration:
		return CDCs
	}
	return 0
}

// complete returns c with its defaults and with what cfg decides, or the reason
// why it cannot be advertised.
func (cfg *AdvertiseConfig) complete(c Controller) (Controller, error) {
	c = c.Clone()
	c.Role, c.Transport = cmp.Or(c.Role, fabrics.DDC), cmp.Or(c.Transport, fabrics.TCP)
	c.NQN = cmp.Or(c.NQN, fabrics.DiscoveryNQN)
	if cfg.Registration > Pull || c.Role == fabrics.CDC && cfg.Registration != NoRegistration {
		return c, fmt.Errorf("%w registration %q of %q: only a DDC registers, by push or pull", fabrics.ErrInvalid, cfg.Registration, c.Instance)
	}
	if slices.Contains(cfg.Publishers, nil) || slices.Contains(cfg.Browsers, nil) || cfg.LookTime < 0 || cfg.HoldDown < 0 {
		return c, fmt.Errorf("%w configuration: no publisher or browser may be nil, nor LookTime or HoldDown negative", fabrics.ErrInvalid)
	}
	c.Pull, c.Unlisted = cfg.Registration == Pull && !cfg.NoPullSubtype, false
	if c.Host.IsZero() {
		c.Host = dnssd.MustParseName(identity.HostLabel(c.Instance))
	}
	_, err := c.Service()
	return c, err
}
