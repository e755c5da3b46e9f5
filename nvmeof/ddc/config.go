package ddc

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// MaxCDCs is the most CDCs that a DDC registers with at once. One that is heard
// on two links counts twice.
const MaxCDCs = 64

// Config configures a [DDC]. The zero value serves an empty log on port 8009 to
// everyone, and is not advertised.
type Config struct {
	// Controller is what to advertise; its Role is ignored. Instance defaults to
	// the machine's name and "-ddc", with the port if that is not 8009. Port
	// defaults to that of the first listener, or 8009.
	//
	// A CDC files entries under the NQN, so no two DDCs may share one. The default
	// is stable for this machine, Instance and Transport. So give an Instance to
	// each of several that differ only in address, and to one whose port varies.
	Controller nvmeof.Controller

	// Advertise says where to advertise and to look for CDCs, and by its
	// Registration how to register with them.
	Advertise nvmeof.AdvertiseConfig

	// Exports is what the DDC offers at first. Give them here and not in a later
	// call: hosts and CDCs that are waiting take an empty log for the truth.
	Exports []Export

	// Target makes the DDC stand for the Linux kernel target: it offers what that
	// serves as well as Exports, and follows its changes. A subsystem that is not
	// open to any host is restricted to those that it allows. If, at Start, the
	// kernel is listening where the DDC would by default, the DDC is External. A
	// kernel port listens only while it has a subsystem, so set External if one
	// will take that place later.
	Target *nvmet.Target

	// External says that something else serves the discovery controller at
	// Controller.Port. A Controller.Transport other than TCP implies it. The
	// advertisement then has the well-known NQN unless Controller gives another,
	// and Exports are for registering only. A CDC that follows _ddcpull reads that
	// controller itself, where neither Exports nor [DDC.Deregister] has a say;
	// [nvmeof.AdvertiseConfig.NoPullSubtype] prevents it.
	External bool

	// Listeners are served, and closed by Close or by a Start that fails. The
	// default is Controller.Port at each of Controller.Addrs, or at every address.
	// They do not decide which addresses are advertised; Controller.Addrs does.
	// An External DDC listens only to be pulled, on a port that the system picks.
	Listeners []net.Listener

	// CDCs are registered with as well as those that are found. The DDC does not
	// yield to them. They need an Advertise.Registration.
	CDCs []netip.AddrPort

	// RegisterRestricted gives restricted exports to CDCs too. A CDC does not
	// learn the restriction, and shows them to whom it likes.
	RegisterRestricted bool

	// Admit decides who may connect, CDCs that come to pull included. It may be
	// called from several goroutines at once. To refuse, return
	// [nvmetcp.ErrDenied]. Nil admits everyone.
	Admit func(context.Context, nvmetcp.Peer) error

	// MaxEntries, MaxConns, Model, Serial and Firmware are as in
	// [nvmetcp.ServerConfig]: by default 50,000 exports and 4,096 connections.
	MaxEntries, MaxConns    int
	Model, Serial, Firmware string

	// DialContext opens the connections to CDCs. The default is that of a zero
	// [net.Dialer].
	DialContext func(ctx context.Context, network, address string) (net.Conn, error)

	// Logger is told of registrations and failures. Nil is silent.
	Logger *slog.Logger

	links []netmon.Link // stands for the machine's interfaces in tests
}

// complete fills in the defaults and returns the DDC's unique NQN.
func (cfg *Config) complete() (fabrics.NQN, error) {
	cfg.Logger, cfg.MaxEntries = endpoint.Logger(cfg.Logger), cmp.Or(cfg.MaxEntries, 50_000)
	cfg.Advertise.Logger = cmp.Or(cfg.Advertise.Logger, cfg.Logger)
	if cfg.DialContext == nil {
		cfg.DialContext = new(net.Dialer).DialContext
	}
	if len(cfg.CDCs) > 0 && cfg.Advertise.Registration == nvmeof.NoRegistration {
		return "", fmt.Errorf("%w CDC %v: registering with it needs push or pull", fabrics.ErrInvalid, cfg.CDCs[0])
	}
	for i, a := range cfg.CDCs {
		if !a.IsValid() || a.Port() == 0 || i == MaxCDCs {
			return "", fmt.Errorf("%w CDC %v: give up to %d, each with an address and a port", fabrics.ErrInvalid, a, MaxCDCs)
		}
	}
	c := &cfg.Controller
	c.Role = fabrics.DDC
	listeners := cfg.Listeners
	if cfg.External = cfg.External || c.Transport.IsRDMA(); cfg.External {
		listeners = nil // their ports are not the controller's
	}
	nqn, err := endpoint.Complete(c, listeners)
	if !cfg.External {
		c.NQN = cmp.Or(c.NQN, nqn)
	}
	return nqn, err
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
