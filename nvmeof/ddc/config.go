package ddc

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"net/url"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// MaxCDCs is the most CDCs that a DDC registers with at once. One that is discovered on two
// links counts twice.
const MaxCDCs = 64

// Config configures a [DDC]. The zero value serves an empty log on port 8009 to
// everyone, and is not advertised.
//
// If a hook panics, the DDC logs that and refuses only the one peer.
type Config struct {
	// Controller is what to advertise; its Role is ignored. Instance defaults to
	// the machine's name and "-ddc", with the port if that is not 8009. Port
	// defaults to that of the first listener, or 8009.
	//
	// A CDC files entries under the NQN. The default is stable for this machine,
	// Instance and Transport. So give an Instance to each of several DDCs that differ
	// only in address, and to one whose port varies.
	//
	// The controllers of one array may be given the same NQN. A CDC then tells them apart
	// by Instance, machine, and the addresses in Addrs and of Listeners. These must stay
	// the same, or a controller does not find what it registered before a restart. If a
	// controller has nothing to push, the CDC mistakes it for a partner that pushed from
	// the same address, and does not mark that partner's entries as disconnected.
	//
	// If Addrs is empty, multicast DNS gives each link only its own addresses. An address
	// in Addrs is advertised on every link, unless its zone names one, as in
	// "2001:db8::7%eth1". An IPv4 address cannot have a zone.
	Controller nvmeof.Controller

	// Aliases are further discovery NQNs to answer for, such as that of a partner
	// whose addresses this controller has taken over. See [DDC.SetAliases].
	Aliases []fabrics.NQN

	// OwnEntry adds an entry for the controller itself to the log, without which some hosts
	// do not stay connected. The DDC does not register it with CDCs.
	OwnEntry bool

	// Advertise says where to advertise and to look for CDCs, and by its
	// Registration how to register with them. Push and Pull need Browsers or CDCs.
	Advertise nvmeof.AdvertiseConfig

	// Exports is what the DDC offers at first. Pass them here and not in a later call.
	// Otherwise, hosts and CDCs that are waiting to connect read an empty log and conclude
	// that the DDC has no subsystems.
	Exports []Export

	// Target makes the DDC offer what the Linux kernel target serves, as well as Exports,
	// and follow its changes. A subsystem that is not open to any host is restricted to
	// those that it allows. These exports have no Links, so each address, even a
	// wildcard's, is offered on every link; [nvmet.Config.Links] limits the addresses.
	//
	// If the kernel is already listening at the DDC's default address and port when Start
	// is called, the DDC is External. A kernel port listens only while it has a subsystem,
	// so set External yourself if one will take that place later.
	Target *nvmet.Target

	// External says that another program serves the discovery controller at
	// Controller.Port. A Controller.Transport other than TCP implies it. The advertisement
	// then has the well-known NQN unless Controller gives another, and Exports are used
	// only for registering.
	//
	// A CDC that follows _ddcpull reads the external controller itself, and keeps that log
	// separately. Neither Exports nor [DDC.Deregister] affects it. Set
	// [nvmeof.AdvertiseConfig.NoPullSubtype] to prevent that.
	External bool

	// Listeners are served, and closed by Close or by a Start that fails. The
	// default is Controller.Port at each of Controller.Addrs, or at every address.
	// They do not decide which addresses are advertised; Controller.Addrs does.
	// An External DDC listens only to be pulled, on a port that the system picks.
	Listeners []net.Listener

	// CDCs are the addresses of CDCs to register with, besides those that the DDC
	// discovers. The DDC keeps advertising itself in spite of them. They need an
	// Advertise.Registration. See [DDC.SetCDCs].
	CDCs []netip.AddrPort

	// Policy is for the exports without AnyHost that have no Policy of their own, those
	// of Target among them. The default is [Withheld].
	Policy Policy

	// RegisterRestricted is the same as a Policy of [Unzoned]. Set one of the two at most.
	RegisterRestricted bool

	// Credentials, TLSKeys, TLSOptional and Authenticated secure the DDC's own
	// controller, as in [nvmetcp.ServerConfig]. The first three also secure its
	// connections to CDCs, as in [nvmetcp.ClientConfig], with the DDC's NQN as the host
	// and the well-known name as the subsystem.
	//
	// With either hook, the DDC advertises itself in spite of a CDC that cannot
	// authenticate. That is so when a secret is rejected, or when an attempt fails before
	// any connection with that CDC has succeeded. It stops advertising again once a
	// connection succeeds.
	Credentials   fabrics.CredentialsFunc
	TLSKeys       fabrics.PSKFunc
	TLSOptional   bool
	Authenticated func(nvmetcp.Peer, error)

	// Admit decides who may connect, CDCs that come to pull included. It may be
	// called from several goroutines at once. To refuse, return
	// [nvmetcp.ErrDenied]. Nil admits everyone.
	Admit func(context.Context, nvmetcp.Peer) error

	// MaxEntries, MaxConns, Model, Serial and Firmware are as in
	// [nvmetcp.ServerConfig]: by default 50,000 entries and 4,096 connections. If
	// new addresses would take the wildcards past MaxEntries, the entries stay as
	// they were and [DDC.Watch] reports it.
	MaxEntries, MaxConns    int
	Model, Serial, Firmware string

	// DialContext opens the connections to CDCs: for a push, a kickstart and
	// [DDC.Deregister]. By default each goes through the link where its CDC was discovered,
	// as with [nvmetcp.ClientConfig.Link], so that two ports in one subnet stay apart. A
	// DialContext is not told the link, so it cannot do that.
	//
	// Either way, the DDC closes a connection as soon as its local address leaves the
	// machine, and registers again.
	DialContext func(ctx context.Context, network, address string) (net.Conn, error)

	// Logger is told of registrations and failures. Nil is silent.
	Logger *slog.Logger
}

// complete fills in the defaults and returns the DDC's unique NQN.
func (cfg *Config) complete(sys system.System) (fabrics.NQN, error) {
	cfg.Logger, cfg.MaxEntries = endpoint.Logger(cfg.Logger), cmp.Or(cfg.MaxEntries, logs.DefaultMaxEntries)
	cfg.Advertise.Logger = cmp.Or(cfg.Advertise.Logger, cfg.Logger)
	if err := endpoint.Check(sys, cfg.Advertise, cfg.Listeners); err != nil {
		return "", err
	}
	if fault := cfg.fault(); fault != "" {
		return "", fmt.Errorf("%w configuration: %s", fabrics.ErrInvalid, fault)
	}
	c := &cfg.Controller
	c.Role = fabrics.DDC
	listeners := cfg.Listeners
	if cfg.External = cfg.External || c.Transport.IsRDMA(); cfg.External {
		listeners = nil // their ports are not the controller's
	}
	nqn, err := endpoint.Complete(sys, c, listeners)
	if !cfg.External {
		c.NQN = cmp.Or(c.NQN, nqn)
	}
	return nqn, err
}

// name returns the ASCII name that distinguishes this controller from a partner with the same NQN.
func (cfg *Config) name(sys system.System) string {
	addrs := slices.Clone(cfg.Controller.Addrs)
	for _, l := range cfg.Listeners {
		addrs = append(addrs, endpoint.AddrOf(l).Addr())
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	digest := fabrics.DeriveUUID(sys.ID(), cfg.Controller.Transport.String(), fmt.Sprint(slices.Compact(addrs)))
	return fmt.Sprintf("%s %x", url.PathEscape(cfg.Controller.Instance), digest[:4])
}

// fault describes the first bad setting that no other code checks by name, or returns "".
func (cfg *Config) fault() string {
	ad := cfg.Advertise
	switch registers := ad.Registration != nvmeof.NoRegistration; {
	case registers && len(ad.Browsers) == 0 && len(cfg.CDCs) == 0:
		return fmt.Sprintf("Advertise.Registration is %v, but with neither Advertise.Browsers nor CDCs there is nobody to register with", ad.Registration)
	case cfg.Policy > Unzoned:
		return fmt.Sprintf("Policy is %d, which is none of the policies", cfg.Policy)
	case cfg.Policy != DefaultPolicy && cfg.RegisterRestricted:
		return "set Policy or RegisterRestricted, not both"
	case slices.Contains(ad.Links, ""):
		return "Advertise.Links must not hold an empty name"
	}
	return cdcsFault(cfg.CDCs, ad.Registration)
}

// cdcsFault returns what is wrong with a value of [Config.CDCs], or "".
func cdcsFault(cdcs []netip.AddrPort, r nvmeof.RegistrationMode) string {
	switch {
	case r == nvmeof.NoRegistration && len(cdcs) > 0:
		return fmt.Sprintf("CDCs has %v, so Advertise.Registration needs push or pull", cdcs[0])
	case len(cdcs) > MaxCDCs:
		return fmt.Sprintf("CDCs has %d addresses, and MaxCDCs is %d", len(cdcs), MaxCDCs)
	}
	for i, a := range cdcs {
		if !a.IsValid() || a.Port() == 0 {
			return fmt.Sprintf("CDCs[%d] (%q) needs an address and a port", i, a)
		}
	}
	return ""
}

// listen opens the default listeners.
func (cfg *Config) listen(ctx context.Context) (err error) {
	switch {
	case len(cfg.Listeners) > 0:
	case !cfg.External:
		cfg.Listeners, err = endpoint.Listen(ctx, cfg.Controller.Addrs, cfg.Controller.Port)
	case cfg.Advertise.Registration == nvmeof.Pull:
		cfg.Listeners, err = endpoint.Listen(ctx, cfg.Controller.Addrs, 0)
	}
	return err
}
