package cdc

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// hookTimeout is how long a hook or the store may take, in a pull as in a push.
const hookTimeout = 10 * time.Second

const defaultRetention = 24 * time.Hour

// maxStartHold is less than hosts wait for a log.
const maxStartHold = 10 * time.Second

// Config configures a [CDC]. The zero value listens on port 8009, is not
// advertised, admits everyone and keeps its records in memory.
//
// The hooks may be called from several goroutines at once. To refuse, return
// [nvmetcp.ErrDenied]. They may call any method of the CDC but [CDC.Close] and
// [CDC.Forget], which can wait for them. Each has 10 s. One that takes longer or
// panics fails only its own connection, command or pull, and that is logged.
//
// The hooks can run before [Start] has returned the CDC. One that needs it should
// load it from a [sync/atomic.Pointer], and do without while that is nil. It must not
// wait for it: Start itself calls AllowPull for the stored records.
type Config struct {
	// Controller is what to advertise; its Role is ignored and its Transport must
	// be TCP. Instance defaults to the machine's name and "-cdc", with the port if
	// that is not 8009. NQN defaults to one that is stable for this machine and
	// Instance. Port defaults to that of the first listener, or 8009.
	Controller nvmeof.Controller

	// Advertise says where to advertise, and where to look for DDCs that ask for
	// a pull and for other CDCs.
	Advertise nvmeof.AdvertiseConfig

	// Listeners are served, and closed by Close or by a Start that fails. The
	// default is Controller.Port at each of Controller.Addrs, or at every address.
	// They do not decide which addresses are advertised; Controller.Addrs does.
	Listeners []net.Listener

	// Store keeps the records across restarts. The CDC does not close it. Nil
	// means memory alone.
	Store Store

	// Term, if it is not nil, makes the CDC the active member of a cluster. Package
	// etcdstore sets it.
	Term Term

	// Retention is how long the entries of a [Contributor] are kept once it is
	// disconnected. The time starts again when the CDC starts. Zero means 24 hours, and
	// less than zero for ever. Subsystems that were pushed do not expire while their
	// contributor may be connected from another address.
	Retention time.Duration

	// StartHold is how long a CDC that starts without a subsystem entry makes hosts
	// wait for the discovery log, so that the DDCs can register first. Otherwise a host
	// such as nvme-stas reads the empty log and disconnects its disks. Only hosts with
	// a persistent connection wait, and their other commands are answered. The most is
	// 10 s; 8 s is enough for the DDCs of package ddc.
	StartHold time.Duration

	// OwnEntry and NCCForAll are as in [nvmetcp.ServerConfig]. Set OwnEntry for hosts
	// with nvme-cli 3, and leave NCCForAll off for hosts with SPDK.
	OwnEntry, NCCForAll bool

	// Pulls are pulled as by [CDC.AddPull], but not stored.
	Pulls []netip.AddrPort

	// PullAdvertised chooses among the DDCs that advertise themselves but do not ask for a
	// pull. The CDC pulls those that it accepts as if they had asked. AllowPull still
	// decides on their addresses. Nil means none.
	PullAdvertised func(nvmeof.Event) bool

	// Credentials, TLSKeys and TLSOptional are as in [nvmetcp.ServerConfig]. If an NQN has
	// a secret or a key, or could not connect without one, only an authenticated peer can
	// change its record. That holds even if the secret is [fabrics.Credentials.Optional]
	// for reading. A connection that has not authenticated does not count as a connection
	// of that NQN.
	//
	// They also secure pulls, as in [nvmetcp.ClientConfig], with the CDC's NQN as the host.
	// The CDC connects to the well-known NQN, reads the DDC's own NQN, and connects again
	// to that. There the DDC must have the TLS key, or authenticate as a controller with
	// the secret that it would push with. Until it does, its record stays as it is, so a
	// kickstart, which has no in-band authentication, changes nothing by itself.
	// [CDC.Audit] reports each result.
	Credentials fabrics.CredentialsFunc
	TLSKeys     fabrics.PSKFunc
	TLSOptional bool

	// RequireProof refuses the registrations, pulls and zone groups of every peer that has
	// not authenticated. With [fabrics.CredentialsFunc.AdmitUnknown] and TLSOptional, it
	// lets those who have no secret or key read the log and do nothing else.
	RequireProof bool

	// Admit decides who may connect, after any authentication. Nil admits everyone.
	Admit func(context.Context, nvmetcp.Peer) error

	// AllowRegister decides on each registration, and on the result of each pull, for which
	// the peer is the DDC. It must not modify the registration. Nil allows all. A peer that
	// connects as a host can still register no other host, unless AllowSpeakFor lets it.
	AllowRegister func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error

	// AllowSpeakFor decides whether a peer may change the record of another entity, which a
	// registration names ([nvmetcp.Registration.Entity], the EID). That lets controllers
	// with their own NQNs keep one record. If it is nil or false, the registration goes
	// into the peer's own record, apart from what it registers for other entities.
	// A record that needs proof is changed only by a peer that has proved its own name.
	AllowSpeakFor func(ctx context.Context, p nvmetcp.Peer, entity fabrics.NQN) bool

	// AllowPull decides which addresses the CDC dials. Nil allows those that are
	// [PullRequest.Nearby].
	AllowPull func(PullRequest) bool

	// Zoning turns Fabric Zoning on. A peer then sees only what is zoned with it, what it
	// registered itself and the CDC's own entry. Filter and HostFilter apply as well. A
	// Store must be a [ZoneStore], and its zones are active before the CDC listens. Once
	// zoning has been on, a Start without it fails with [ErrZoned].
	Zoning bool

	// Zones, if it is not nil, turns zoning on too. Its aliases and its groups without an
	// originator replace the stored ones before the CDC listens.
	Zones *zoning.DB

	// DiscardZones turns zoning off for a store that is zoned, and deletes its zones. Every
	// host then sees all records, including the subsystems that DDCs registered for certain
	// hosts only.
	DiscardZones bool

	// AllowZoneGroup decides on each zone group that a peer adds, and must not modify it. Nil
	// allows all. A peer reaches only its own groups, and those of whom AllowSpeakFor grants.
	AllowZoneGroup func(context.Context, nvmetcp.Peer, zoning.Group) error

	// AllowForeignZone decides whether a DDC's zone reveals an entry that the zone names
	// but another NQN has registered. It is called as the test of Filter is. Nil allows
	// none, so a DDC's zones reveal only the entries in its own record, even those that it
	// registers later.
	AllowForeignZone func(originator fabrics.NQN, l Listing) bool

	// Filter returns the test that an entry must pass to be shown to a peer. It is
	// called when the peer reads log 00h or starts to read the log, and after a change,
	// to learn whether the peer must be told. A nil Filter or a nil test shows all, and
	// a peer always sees what it registered itself. Call [CDC.Refresh] when the answers
	// change.
	//
	// The test gets the entries and owners of the generation that is being read,
	// and must not modify an entry's attributes. An entry that several owners
	// registered alike is shown if it passes for any of them.
	//
	// A filter hides entries, but only the subsystem can enforce access. While the CDC is
	// down, DDCs advertise themselves again (TP8009 A.3.4), and a host reads from them what
	// the filter hid. After the CDC is back, a host of package host keeps those paths for
	// its Config.Linger. [CDC.Abandon] and the DDCs' [nvmeof.AdvertiseConfig.HoldDown]
	// prevent it during a restart.
	Filter func(nvmetcp.Peer) func(Listing) bool

	// HostFilter is Filter for the log of registered hosts, where a peer always sees
	// itself too. If it is nil and Filter is not, a peer sees no more than that and
	// what it registered.
	HostFilter func(nvmetcp.Peer) func(HostListing) bool

	// MaxEntries is the most subsystem entries in all records together, and also
	// the most host entries. The default is 50,000 and the most is 500,000. Counted once
	// for each contributor, there may be 16 times as many.
	//
	// The CDC also refuses a kickstart that announces too many entries, not counting those
	// of the record that it would replace. A kickstart carries no NQN, so a nearly full CDC
	// first connects to the DDC, for at most 3 s, to learn whether it has a record from
	// another address.
	MaxEntries int

	// MaxRecordEntries is the most entries in one record. The default is 16,384.
	MaxRecordEntries int

	// MaxConns is the most connections that are served at once. The default is
	// 4,096 and the most is 65,519.
	MaxConns int

	// MaxPulls is the most DDCs, or ports of them, that are being pulled or tried at once. The
	// default is 1,024.
	MaxPulls int

	// Model, Serial and Firmware are as in [nvmetcp.ServerConfig].
	Model, Serial, Firmware string

	// DialContext opens the connection for a pull. If it is nil and two links are in the
	// DDC's subnet, the pull goes out through the one where the request arrived, as with
	// [nvmetcp.ClientConfig.Link], and one address on the two links is two DDCs. Otherwise
	// the routes decide. A DialContext is not told the link, so with a DialContext one
	// address is one DDC on every link.
	DialContext func(ctx context.Context, network, address string) (net.Conn, error)

	// Logger is told of changes and failures. Nil is silent.
	Logger *slog.Logger
}

// complete fills in the defaults and returns the CDC's unique NQN.
func (cfg *Config) complete(sys system.System) (fabrics.NQN, error) {
	cfg.Logger = endpoint.Logger(cfg.Logger)
	cfg.Advertise.Logger = cmp.Or(cfg.Advertise.Logger, cfg.Logger)
	cfg.Retention = cmp.Or(cfg.Retention, defaultRetention)
	cfg.Pulls = slices.Clone(cfg.Pulls)
	cfg.MaxEntries, cfg.MaxRecordEntries = cmp.Or(cfg.MaxEntries, logs.DefaultMaxEntries), cmp.Or(cfg.MaxRecordEntries, 16_384)
	cfg.MaxPulls = cmp.Or(cfg.MaxPulls, 1024)
	cfg.Zoning = cfg.Zoning || cfg.Zones != nil
	if err := cmp.Or(cfg.check(sys), cfg.checkZoning()); err != nil {
		return "", err
	}
	if cfg.RequireProof {
		cfg.AllowRegister, cfg.AllowZoneGroup = onlyProven(cfg.AllowRegister), onlyProven(cfg.AllowZoneGroup)
	}
	if cfg.HostFilter == nil && cfg.Filter != nil {
		cfg.HostFilter = func(nvmetcp.Peer) func(HostListing) bool { return func(HostListing) bool { return false } }
	}
	cfg.Controller.Role = fabrics.CDC
	nqn, err := endpoint.Complete(sys, &cfg.Controller, cfg.Listeners)
	cfg.Controller.NQN = cmp.Or(cfg.Controller.NQN, nqn)
	return nqn, err
}

// check refuses the bad settings that the server and the advertisement would accept, or
// would refuse without naming the field.
func (cfg *Config) check(sys system.System) error {
	negative := func(field string, n int) error {
		return fmt.Errorf("%w %s %d: must not be negative", fabrics.ErrInvalid, field, n)
	}
	switch t := cfg.Controller.Transport; {
	case cfg.MaxRecordEntries < 0:
		return negative("MaxRecordEntries", cfg.MaxRecordEntries)
	case cfg.MaxPulls < 0:
		return negative("MaxPulls", cfg.MaxPulls)
	case cfg.StartHold < 0 || cfg.StartHold > maxStartHold:
		return fmt.Errorf("%w StartHold %v: must be 0 to %v", fabrics.ErrInvalid, cfg.StartHold, maxStartHold)
	case t != 0 && t != fabrics.TCP:
		return fmt.Errorf("%w Controller.Transport %q: this CDC speaks TCP; nvmeof.Advertise can advertise another", fabrics.ErrInvalid, t)
	}
	for _, addr := range cfg.Pulls {
		if err := checkPull(addr); err != nil {
			return err
		}
	}
	return endpoint.Check(sys, cfg.Advertise, cfg.Listeners)
}
