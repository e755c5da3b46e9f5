package nvmecli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

// An entry is a line of discovery.conf or a port of config.json.
type entry struct {
	where     string
	subsystem fabrics.NQN  // of a port; empty for a line
	discovery bool         // it is a line, or a port of a discovery subsystem
	addr      host.Address // of the discovery controller, with its defaults
	ioPort    uint16       // of the subsystem
	options   host.Options

	neverLost, neverFails bool // a timeout is turned off, which its zero would not show

	secret, controllerSecret fabrics.Secret
	key                      fabrics.TLSKey
	identity                 fabrics.PSKIdentity // if key is final
}

// settings are those of an entry, by their long names in discovery.conf. Reading one
// removes it, so those that are left are not honored.
type settings struct {
	values map[string]string
	err    error // the first
}

func (s *settings) text(name string) string {
	value := strings.TrimSpace(s.values[name])
	if delete(s.values, name); value == "none" {
		return ""
	}
	return value
}

// parse returns zero for a setting that is missing. The error does not hold the value,
// which may be a misplaced secret.
func parse[T any](s *settings, name, want string, from func(string) (T, error)) (value T) {
	text := s.text(name)
	if text == "" {
		return value
	}
	value, err := from(text)
	if errors.Is(err, fabrics.ErrChecksum) {
		s.err = cmp.Or(s.err, fmt.Errorf("%s: %w", name, err))
	} else if err != nil {
		s.err = cmp.Or(s.err, fmt.Errorf("%w %s: must be %s", fabrics.ErrInvalid, name, want))
	}
	return value
}

// atoi reads a number as nvme-cli does, in any base of C.
func atoi(text string) (int, error) {
	n, err := strconv.ParseInt(text, 0, 32)
	return int(n), err
}

func (s *settings) number(name string) int { return parse(s, name, "a number", atoi) }
func (s *settings) flag(name string) bool  { return parse(s, name, "true or false", strconv.ParseBool) }

// seconds may be negative, which turns a timeout off.
func (s *settings) seconds(name string) time.Duration {
	return time.Duration(s.number(name)) * time.Second
}

func (s *settings) secret(name string) fabrics.Secret {
	return parse(s, name, `a secret such as "DHHC-1:..."`, fabrics.ParseSecret)
}

// add makes e of its settings, and notes what is not honored.
func (s *site) add(e *entry, values map[string]string) {
	set := &settings{values: values}
	e.readAddress(set)
	e.readSecurity(set)
	if own, hosts := e.secret.Reveal(), s.secret.Reveal(); hosts != "" {
		if e.options.HostSecret = host.Secret(hosts); own != "" && own != hosts {
			s.problem(e.where, errors.New("its dhchap-secret is not used, since the host's in config.json takes precedence, as in nvme-cli"))
		}
	}
	if strings.TrimSpace(values["ctrl-loss-tmo"]) == "0" {
		values["ctrl-loss-tmo"] = "1"
		s.problem(e.where, fmt.Errorf("ctrl-loss-tmo 0 is taken as 1, so the kernel tries once to reconnect: %w", errors.ErrUnsupported))
	}
	if e.subsystem == "" || !e.discovery { // A discovery port's are for its own connection alone.
		e.readTuning(set)
	}
	nqn, id := set.text("hostnqn"), parse(set, "hostid", "a UUID", fabrics.ParseUUID)
	if err := cmp.Or(set.err, e.options.Validate()); err != nil {
		s.problem(e.where, fmt.Errorf("skipped: %w", err))
		return
	}
	if nqn != "" && fabrics.NQN(nqn) != s.host.NQN || !id.IsZero() && id != s.host.ID {
		s.problem(e.where, fmt.Errorf("its hostnqn or hostid is not used, since a view has one identity, here %q: %w", s.host.NQN, errors.ErrUnsupported))
	}
	for _, name := range []string{"persistent", "quiet", "verbose", "force"} {
		delete(values, name) // A view is always persistent, and prints nothing.
	}
	s.leftOver(e.where, values)
	s.entries = append(s.entries, e)
}

// leftOver names the settings that have not been read, unless they ask for nothing.
func (s *site) leftOver(where string, values map[string]string) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if value := values[name]; value != "false" && (name != "tos" || value != "-1") {
			s.problem(where, fmt.Errorf("%s is not honored: %w", shown(name), errors.ErrUnsupported))
		}
	}
}

func (e *entry) readAddress(set *settings) {
	transport := parse(set, "transport", "tcp or rdma", fabrics.ParseTransport)
	a := parse(set, "traddr", "an IP address or a host name, with no port", func(text string) (host.Address, error) {
		a, err := host.ParseAddressOrName(text)
		if a.Transport != 0 || a.Addr.Port() != 0 || strings.Contains(a.Name, ":") {
			err = fabrics.ErrInvalid
		}
		return a, err
	})
	port := parse(set, "trsvcid", "a port number", func(text string) (uint64, error) { return strconv.ParseUint(text, 0, 16) })
	e.ioPort = cmp.Or(uint16(port), fabrics.IOPort)
	if port == 0 && transport == fabrics.TCP {
		port = fabrics.DiscoveryPort
	}
	a.Transport, a.Link = transport, set.text("host-iface")
	a.LocalAddr = parse(set, "host-traddr", "an IP address", netip.ParseAddr).Unmap()
	a.NQN = cmp.Or(parse(set, "nqn", "an NQN", fabrics.ParseNQN), fabrics.DiscoveryNQN)

	var err error
	switch ip, port := a.Addr.Addr().Unmap(), cmp.Or(uint16(port), fabrics.IOPort); {
	case transport == 0 || a.Name == "" && !ip.IsValid():
		err = fmt.Errorf("%w entry: it needs a transport and a traddr", fabrics.ErrInvalid)
	case transport.IsRDMA() && a.Link != "":
		err = fmt.Errorf("%w host-iface: it is for TCP only", fabrics.ErrInvalid)
	case a.Name != "":
		a.Name = fmt.Sprintf("%s:%d", a.Name, port)
	default:
		if ip.IsLinkLocalUnicast() {
			ip = ip.WithZone(cmp.Or(ip.Zone(), a.Link, a.LocalAddr.Zone()))
		}
		a.Addr = netip.AddrPortFrom(ip, port)
		err = fabrics.Entry{NQN: a.NQN, Transport: transport, Addr: a.Addr}.Validate()
	}
	e.addr, set.err = a, cmp.Or(set.err, err)
}

func (e *entry) readTuning(set *settings) {
	o := &e.options
	o.IOQueues, o.WriteQueues, o.PollQueues = set.number("nr-io-queues"), set.number("nr-write-queues"), set.number("nr-poll-queues")
	o.QueueSize = set.number("queue-size")
	o.KeepAlive, o.ReconnectDelay = max(set.seconds("keep-alive-tmo"), 0), max(set.seconds("reconnect-delay"), 0)
	o.LossTimeout, o.FastIOFail = set.seconds("ctrl-loss-tmo"), set.seconds("fast-io-fail-tmo")
	e.neverLost, e.neverFails = o.LossTimeout < 0, o.FastIOFail < 0
	o.LossTimeout, o.FastIOFail = max(o.LossTimeout, 0), max(o.FastIOFail, 0)
	o.HeaderDigest, o.DataDigest = set.flag("hdr-digest"), set.flag("data-digest")
}

func (e *entry) readSecurity(set *settings) {
	o := &e.options
	e.secret, e.controllerSecret = set.secret("dhchap-secret"), set.secret("dhchap-ctrl-secret")
	o.HostSecret, o.ControllerSecret = host.Secret(e.secret.Reveal()), host.Secret(e.controllerSecret.Reveal())
	if set.values["keyring"] == ".nvme" {
		delete(set.values, "keyring")
	}
	o.KeyringID = parse(set, "keyring", ".nvme or a serial number", atoi)
	if _, err := atoi(set.values["tls-key"]); err == nil {
		o.TLSKeyID = set.number("tls-key")
	}
	e.key = parse(set, "tls-key", `a serial number, or a key such as "NVMeTLSkey-1:..."`, fabrics.ParseTLSKey)
	if !e.key.IsZero() {
		e.identity = parse(set, "tls-key-identity", "a PSK identity", fabrics.ParsePSKIdentity)
	}
	o.TLS = set.flag("tls") || o.TLSKeyID != 0 || !e.key.IsZero()
	o.Concat = set.flag("concat")
}

func (e *entry) isRootOf(s host.Source) bool {
	a := e.addr
	a.NQN = s.Root.NQN
	return a == s.Root
}

// sameSettings reports whether e and o would make the same connections to a subsystem.
func (e *entry) sameSettings(o *entry) bool {
	return reflect.DeepEqual(e.options, o.options) && e.neverLost == o.neverLost && e.neverFails == o.neverFails &&
		e.key.Reveal() == o.key.Reveal() && e.identity == o.identity
}

// isPortOf reports whether p goes to the port of e. A port with a host name counts for
// the paths that its own log lists.
func (e *entry) isPortOf(p host.Path, listsIt bool) bool {
	to := p.Entry
	return e.addr.Transport.IsRDMA() == to.Transport.IsRDMA() && e.ioPort == to.Addr.Port() &&
		(e.addr.Addr.Addr() == to.Addr.Addr() || e.addr.Name != "" && listsIt)
}

// applyTo returns o with the settings that e has.
func (e *entry) applyTo(o host.Options) host.Options {
	f := e.options
	o.IOQueues, o.WriteQueues = cmp.Or(f.IOQueues, o.IOQueues), cmp.Or(f.WriteQueues, o.WriteQueues)
	o.PollQueues, o.QueueSize = cmp.Or(f.PollQueues, o.PollQueues), cmp.Or(f.QueueSize, o.QueueSize)
	o.KeepAlive, o.ReconnectDelay = cmp.Or(f.KeepAlive, o.KeepAlive), cmp.Or(f.ReconnectDelay, o.ReconnectDelay)
	o.LossTimeout, o.FastIOFail = cmp.Or(f.LossTimeout, o.LossTimeout), cmp.Or(f.FastIOFail, o.FastIOFail)
	o.HeaderDigest, o.DataDigest = f.HeaderDigest || o.HeaderDigest, f.DataDigest || o.DataDigest
	o.HostSecret, o.ControllerSecret = cmp.Or(f.HostSecret, o.HostSecret), cmp.Or(f.ControllerSecret, o.ControllerSecret)
	o.TLSKeyID, o.KeyringID = cmp.Or(f.TLSKeyID, o.TLSKeyID), cmp.Or(f.KeyringID, o.KeyringID)
	o.TLS, o.Concat = f.TLS || o.TLS, f.Concat || o.Concat
	if e.neverLost {
		o.LossTimeout = 0
	}
	if e.neverFails {
		o.FastIOFail = 0
	}
	return o
}

// keys returns a hook for the TLS key of e, or otherwise if it has none.
func (e *entry) keys(otherwise fabrics.PSKFunc) fabrics.PSKFunc {
	if e.key.IsZero() {
		return otherwise
	}
	return func(_ context.Context, a fabrics.Association) (keys []fabrics.PSK, err error) {
		psk := fabrics.PSK{Identity: e.identity, Key: e.key}
		if e.identity == (fabrics.PSKIdentity{}) {
			psk, err = e.key.Derive(a.Host, a.Subsystem, fabrics.Derivation{})
		}
		if err != nil || psk.Identity.Host != a.Host || psk.Identity.Subsystem != a.Subsystem {
			return nil, err
		}
		return []fabrics.PSK{psk}, nil
	}
}
