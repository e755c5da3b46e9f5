package host

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"time"
	"unicode"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// ErrInsecure is wrapped by the error for a path that was not connected because
// it demands security that its [Options] do not provide.
var ErrInsecure = errors.New("the subsystem demands security that is not configured")

// Options are the kernel's settings for one connection. Zero leaves the
// kernel's default, except where stated. Times are rounded up to seconds.
type Options struct {
	IOQueues    int // nr_io_queues; by default, and at most, one a processor
	WriteQueues int // nr_write_queues: further queues, for writes
	PollQueues  int // nr_poll_queues: further queues, for polled I/O
	QueueSize   int // queue_size, from 16 to 1024; by default 128

	KeepAlive      time.Duration // keep_alive_tmo; by default 5 s
	ReconnectDelay time.Duration // reconnect_delay; by default 10 s
	FastIOFail     time.Duration // fast_io_fail_tmo: fail I/O after so long an outage; by default it waits

	// LossTimeout (ctrl_loss_tmo) is how long an outage may last before the
	// kernel removes the connection and its block devices. Zero means for ever,
	// where the kernel's default is 10 minutes. A recent kernel gives up at once
	// if the target refuses the host for good.
	LossTimeout time.Duration

	// OverrideLossTimeout gives an adopted connection this LossTimeout too. Otherwise it
	// keeps its own, as it does if another program has registered as its owner. The boot
	// disk's connection takes only a LossTimeout of zero, which is for ever.
	OverrideLossTimeout bool

	HeaderDigest bool // hdr_digest; ignored for RDMA
	DataDigest   bool // data_digest; ignored for RDMA

	LocalAddr netip.Addr // host_traddr: the address to connect from
	Link      string     // host_iface: the link to connect through; ignored for RDMA. See also [Path.Link]

	// TLS has the kernel use TLS, with a key from its .nvme keyring. It needs
	// TCP, Linux 6.7 and the tlshd daemon; without them connecting fails.
	TLS bool

	// TLSKeyID (tls_key) is the serial number of the key to use, and implies TLS.
	// KeyringID (keyring) is that of a keyring to use in place of .nvme.
	TLSKeyID, KeyringID int

	// TLSKeys looks up the TLS keys of a path over TCP, unless TLSKeyID or Concat is set.
	// If it has any, the path needs TLS, and the first is put in the keyring. A
	// connection keeps the key with which it was made.
	TLSKeys fabrics.PSKFunc `json:"-"`

	// Concat (concat) derives a TLS key from in-band authentication, in place of
	// TLS with a configured key. It needs a secret and Linux 6.15.
	Concat bool

	// HostSecret and ControllerSecret are keys for in-band authentication, in
	// the form "DHHC-1:...". The kernel authenticates only if the target asks for
	// it, so ControllerSecret alone does not keep out an impostor.
	HostSecret, ControllerSecret Secret

	// Credentials looks up the secrets of a path. If it has a Host secret, its answer
	// replaces the two above, and also any other secrets that a connection has, made or
	// adopted: the kernel then authenticates again. The kernel accepts every hash and
	// group. If the kernel would ignore the secrets, the path is not connected.
	Credentials fabrics.CredentialsFunc `json:"-"`

	psk     fabrics.PSK // from TLSKeys
	rotates bool        // the secrets are from Credentials
}

// Validate reports why o could not be given to the kernel, with an error that
// wraps [fabrics.ErrInvalid], or returns nil.
func (o Options) Validate() error {
	_, err := o.encode(fabrics.Host{}, place{endpoint: endpoint{transport: fabrics.TCP}})
	return err
}

// permits refuses to connect e with less security than it demands.
func (o Options) permits(e fabrics.Entry) error {
	switch {
	case e.Transport != fabrics.TCP && (o.encrypts() || e.NeedsSecureChannel()):
		return fmt.Errorf("%w: RDMA has no secure channel", ErrInsecure)
	case e.NeedsSecureChannel() && !o.encrypts():
		return fmt.Errorf("%w: set Options.TLS, or give it a key in Options.TLSKeys", ErrInsecure)
	case e.Authentication != fabrics.AuthUnstated && o.HostSecret == "":
		return fmt.Errorf("%w: set Options.HostSecret or Options.Credentials", ErrInsecure)
	}
	return nil
}

// encode returns what to write to /dev/nvme-fabrics.
func (o Options) encode(h fabrics.Host, p place) (string, error) {
	l := optionsFor(h, p)
	l.number("nr_io_queues", o.IOQueues)
	l.number("nr_write_queues", o.WriteQueues)
	l.number("nr_poll_queues", o.PollQueues)
	if o.QueueSize != 0 && (o.QueueSize < 16 || o.QueueSize > 1024) {
		return "", fmt.Errorf("%w queue size %d: must be from 16 to 1024", fabrics.ErrInvalid, o.QueueSize)
	}
	l.number("queue_size", o.QueueSize)
	l.seconds("keep_alive_tmo", o.KeepAlive)
	l.seconds("reconnect_delay", o.ReconnectDelay)
	l.seconds("fast_io_fail_tmo", o.FastIOFail)
	l.seconds("ctrl_loss_tmo", o.LossTimeout)
	l.flag("ctrl_loss_tmo=-1", o.LossTimeout == 0)
	if o.LocalAddr.IsValid() {
		l.text("host_traddr", o.LocalAddr.Unmap().String())
	}
	if o.Concat && (o.TLS || o.TLSKeyID != 0 || o.HostSecret == "" && o.Credentials == nil) {
		return "", fmt.Errorf("%w options: Concat needs a secret, and excludes TLS and TLSKeyID", fabrics.ErrInvalid)
	}
	if p.transport == fabrics.TCP {
		l.text("host_iface", o.Link)
		l.flag("hdr_digest", o.HeaderDigest)
		l.flag("data_digest", o.DataDigest)
		l.flag("tls", o.TLS || o.TLSKeyID != 0)
		l.flag("concat", o.Concat)
		l.serial("tls_key", o.TLSKeyID)
		l.serial("keyring", o.KeyringID)
	}
	l.secret("dhchap_secret", o.HostSecret)
	l.secret("dhchap_ctrl_secret", o.ControllerSecret)
	return l.finish()
}

// An optionList is the only way in which text reaches /dev/nvme-fabrics. The
// kernel splits at commas and newlines, stops at NUL, and knows no quoting.
type optionList struct {
	items []string
	err   error
}

func optionsFor(h fabrics.Host, p place) *optionList {
	l := new(optionList)
	l.text("nqn", string(p.nqn))
	l.text("transport", p.transport.String())
	l.text("traddr", p.addr.Addr().String())
	l.number("trsvcid", int(p.addr.Port()))
	l.text("hostnqn", string(h.NQN))
	l.text("hostid", h.ID.String())
	return l
}

func (l *optionList) flag(item string, on bool) {
	if on {
		l.items = append(l.items, item)
	}
}

func (l *optionList) text(key, value string) {
	if strings.ContainsFunc(value, func(r rune) bool { return r == ',' || unicode.IsControl(r) }) {
		// The value is left out because it may be a secret.
		l.err = fmt.Errorf("%w %s: a comma or control character would add kernel options", fabrics.ErrInvalid, key)
	}
	l.flag(key+"="+value, value != "")
}

func (l *optionList) secret(key string, s Secret) {
	if err := s.check(); err != nil {
		l.err = fmt.Errorf("%s: %w", key, err)
	}
	l.text(key, s.text())
}

func (l *optionList) number(key string, n int) { l.upTo(1<<30, key, n) }
func (l *optionList) serial(key string, n int) { l.upTo(math.MaxInt32, key, n) }

func (l *optionList) upTo(limit int, key string, n int) {
	if n < 0 || n > limit {
		l.err = fmt.Errorf("%w %s %d: out of range", fabrics.ErrInvalid, key, n)
	}
	l.flag(fmt.Sprintf("%s=%d", key, n), n != 0)
}

func (l *optionList) seconds(key string, d time.Duration) {
	if d < 0 || d > 1<<30*time.Second {
		l.err = fmt.Errorf("%w %s %v: out of range", fabrics.ErrInvalid, key, d)
		return
	}
	l.number(key, inSeconds(d))
}

func inSeconds(d time.Duration) int { return int((d + time.Second - 1) / time.Second) }

func (l *optionList) finish() (string, error) {
	if l.err != nil {
		return "", l.err
	}
	return strings.Join(l.items, ","), nil
}
