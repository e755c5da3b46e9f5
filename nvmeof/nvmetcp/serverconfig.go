package nvmetcp

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
)

// A Peer is the other end of one of a server's connections. It is comparable,
// and no two admitted connections have equal peers at once.
type Peer struct {
	// Remote and Local are zero if the listener is not an IP one.
	Remote, Local netip.AddrPort

	// The fields below come from the Connect command. A kickstart has none of them, except
	// Host.NQN and Proof if it uses TLS.

	Host         fabrics.Host // not authenticated without Proof; the NQN has passed [fabrics.ParseNQN]
	ControllerID uint16       // assigned by the server
	Discovery    bool         // it says that it is a discovery controller, not a host
	Persistent   bool         // it asked for keep-alives and events

	// Proof says how the peer has authenticated as Host.NQN.
	Proof fabrics.Proof

	// Unproven says that the server has a secret for Host.NQN, and admitted the peer
	// without authentication because that secret is [fabrics.Credentials.Optional]. Such a
	// peer may read, but its registrations and zoning commands are denied.
	Unproven bool
}

// ServerConfig configures a [Server]. The zero value serves every entry to
// everyone under the well-known NQN, and takes no registrations.
//
// The hooks are called concurrently for different connections and one at a time
// for each, with no lock held. They may call any method of the server but Close.
// None is called before Serve. A hook's context ends after Timeout, at
// [Server.Disconnect] of its peer, or when the server is closed. A filter that takes
// as long ends its connection. So does a hook that panics, which is logged.
type ServerConfig struct {
	// NQN is the subsystem's unique name, which must pass
	// [fabrics.NQN.Validate]. The well-known name is always accepted too.
	NQN fabrics.NQN

	// Aliases are up to 64 further names that the server accepts and then gives as its
	// own, such as that of a partner whose addresses it has taken over.
	Aliases []fabrics.NQN

	// Role is reported to hosts, which register only with a DDC or CDC.
	Role fabrics.Role

	// Model, Serial and Firmware are reported to hosts, and may have at most
	// 40, 20 and 8 characters of printable ASCII. The defaults are "nvmfkit", a
	// serial number derived from NQN, and "1".
	Model, Serial, Firmware string

	// OwnEntry starts the discovery log with an entry for the port that the peer has
	// reached, of the kind [fabrics.CurrentDiscovery]. Without one, nvme-cli 3 does not
	// stay connected.
	OwnEntry bool

	// NCCForAll shows [fabrics.Entry.NotConnected] to every peer. By default it goes only
	// to those that show that they know TP8010, by a DIM command or by reading log 00h,
	// since SPDK deletes the disk of an entry in which any byte changes.
	NCCForAll bool

	// Credentials turns on DH-HMAC-CHAP, and gives the secrets of each host. Until a host
	// has authenticated as required, no other command works, it is not among
	// [Server.Peers], and no hook but Authenticated is called for it. If a host
	// authenticates without being asked, before it enables the controller, the hooks see it
	// disconnect and be admitted again.
	//
	// After a failure, that NQN waits up to 5 s for its next challenge, at that address
	// only. Handshakes and exchanges have deadlines, and at most 1,024 connections can be
	// unfinished at once.
	Credentials fabrics.CredentialsFunc

	// TLSKeys requires TLS 1.3 of every connection, with a key for the two names in its
	// Connect. It needs the build tag openssl, or else the error wraps
	// [errors.ErrUnsupported].
	TLSKeys fabrics.PSKFunc

	// TLSOptional also serves kickstarts, and the hosts that have no key, without TLS.
	TLSOptional bool

	// Authenticated is called with a nil error each time that a peer has authenticated, and
	// otherwise with the reason why it was refused or did not finish. After an error the
	// peer's NQN may be false, and it is empty if TLS failed. A peer with the right secret may
	// not finish either, when it tries several addresses at once and keeps another.
	Authenticated func(Peer, error)

	// Admit decides whether a peer may connect, after any authentication. Any
	// error refuses it: as busy for [ErrNoResources], and otherwise as not allowed.
	// Nil admits everyone.
	Admit func(context.Context, Peer) error

	// Disconnected is called once for each admitted peer, when its connection has
	// ended for any reason, Close included. A peer that reconnects may be
	// admitted again before its old connection is known to have ended.
	Disconnected func(Peer)

	// Register is called with each well-formed DIM command, which is acknowledged only once
	// it has returned nil. It may keep the registration. It must decide whether the peer
	// may register those entries. [ErrDenied], [ErrNoResources] and [fabrics.ErrInvalid]
	// reach the peer as such, and any other error as an internal one. If it is nil, DIM is
	// not supported.
	Register func(context.Context, Peer, Registration) error

	// Kickstart is called with each well-formed request for a pull, which is
	// granted if it returns nil. The addresses are the peer's to choose: check
	// them before dialing. The hook should leave the pull to another goroutine,
	// which can wait for the context: it also ends once the peer has had the
	// answer, and with it our NQN. If the hook is nil, kickstart is not
	// supported; otherwise NQN must be a unique one.
	Kickstart func(context.Context, Peer, KickstartRequest) error

	// Zoning performs the Fabric Zoning commands of a CDC. If it is nil, a CDC answers
	// that zoning is off. Filter and HostFilter must enforce the zones.
	Zoning *ZoningHooks

	// Filter is called when a peer starts to read the log, and returns the test that the
	// entries it may see must pass. A nil Filter or a nil test passes all. The test must
	// not modify an entry's attributes. Anyone can ask for [LogOptions.All], so Filter
	// decides whether to grant it, which it does by returning nil. Call [Server.Refresh]
	// when the answers change.
	//
	// It is also asked about All when a peer reads log 00h, which offers that option
	// only where it would be granted.
	Filter func(Peer, LogOptions) func(fabrics.Entry) bool

	// PortFilter returns the further test for a peer that asks for
	// [LogOptions.PortLocal], which a CDC does not offer. By default a port is a link:
	// the test leaves out the entries whose address is on another of this machine's links.
	PortFilter func(Peer) func(fabrics.Entry) bool

	// HostFilter is Filter for the host log.
	HostFilter func(Peer, LogOptions) func(fabrics.HostEntry) bool

	// MaxConns is the most connections at once; further ones are closed as they arrive. The
	// default is 4,096 and the most is 65,519. A connection holds up to 1 MiB while it
	// sends a registration, the most in one command. With Credentials or TLSKeys, the
	// server may close a connection that has not authenticated to make room for a new one.
	MaxConns int

	// MaxEntries is the most entries in each log. The default is 50,000 and the
	// most is 500,000.
	MaxEntries int

	// Timeout is how long a peer may take to get as far as Connect, to finish a
	// PDU or the data of a command, or to accept what we write. The default is
	// 10 s.
	Timeout time.Duration

	// IdleTimeout is how long a peer without a keep alive timeout of its own
	// may be idle. The default is 2 minutes.
	IdleTimeout time.Duration

	// Logger is told of refusals and of connections that end badly. Nil is silent.
	Logger *slog.Logger
}

// complete checks c and fills in its defaults.
func (c ServerConfig) complete() (ServerConfig, error) {
	c.NQN = cmp.Or(c.NQN, fabrics.DiscoveryNQN)
	_, roleErr := c.Role.MarshalText()
	if err := cmp.Or(
		inField("NQN", c.NQN.Validate()), inField("Role", roleErr), c.Zoning.check(c.Role), checkTLS(c.TLSKeys),
		checkASCII("Model", c.Model, 40), checkASCII("Serial", c.Serial, 20), checkASCII("Firmware", c.Firmware, 8),
	); err != nil {
		return c, err
	}
	switch {
	case c.Kickstart != nil && c.NQN == fabrics.DiscoveryNQN:
		return c, badField("NQN", c.NQN, "Kickstart needs a unique one, by which the DDC will know the pull")
	case c.MaxConns < 0 || c.MaxConns > nvme.MaxControllerID:
		return c, badField("MaxConns", c.MaxConns, fmt.Sprint("must be 0 to ", nvme.MaxControllerID))
	case c.MaxEntries < 0 || c.MaxEntries > 500_000:
		return c, badField("MaxEntries", c.MaxEntries, "must be 0 to 500000")
	case c.Timeout < 0:
		return c, badField("Timeout", c.Timeout, "must not be negative")
	case c.IdleTimeout < 0:
		return c, badField("IdleTimeout", c.IdleTimeout, "must not be negative")
	}
	if c.PortFilter == nil {
		table := new(links.Table)
		c.PortFilter = func(p Peer) func(fabrics.Entry) bool { return onLinkOf(table, p.Local.Addr()) }
	}
	serial := fabrics.DeriveUUID("serial", string(c.NQN))
	c.Model = cmp.Or(c.Model, "nvmfkit")
	c.Serial = cmp.Or(c.Serial, fmt.Sprintf("%x", serial[:10]))
	c.Firmware = cmp.Or(c.Firmware, "1")
	c.MaxConns = cmp.Or(c.MaxConns, 4096)
	c.MaxEntries = cmp.Or(c.MaxEntries, logs.DefaultMaxEntries)
	c.Timeout = cmp.Or(c.Timeout, defaultTimeout)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, 2*time.Minute)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return c, nil
}

// onLinkOf returns the test for the entries that may be presented through the link
// with the address local. Leaving one out could cost a host a disk, so an entry stays
// unless it is known to be on another.
func onLinkOf(table *links.Table, local netip.Addr) func(fabrics.Entry) bool {
	here := table.Of(local)
	return func(e fabrics.Entry) bool {
		there := table.Of(e.Addr.Addr())
		return here == "" || there == "" || there == here
	}
}

// checkASCII refuses text that an ASCII field of Identify would not carry whole.
func checkASCII(field, text string, size int) error {
	if !nvme.FitsASCII(text, size) {
		return badField(field, fmt.Sprintf("%.64q", text), fmt.Sprintf("must be at most %d characters of printable ASCII", size))
	}
	return nil
}
