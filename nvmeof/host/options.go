package host

import (
	"errors"
	"fmt"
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
	_ [0]func() // not comparable, so that it can gain any field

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

	HeaderDigest bool // hdr_digest; ignored for RDMA
	DataDigest   bool // data_digest; ignored for RDMA

	LocalAddr netip.Addr // host_traddr: the address to connect from
	Link      string     // host_iface: the link to connect through; ignored for RDMA. See also [Path.Link]

	// TLS has the kernel use TLS, with a key from its .nvme keyring. It needs
	// TCP, Linux 6.7 and the tlshd daemon; without them connecting fails.
	TLS bool

	// HostSecret and ControllerSecret are keys for in-band authentication, in
	// the form "DHHC-1:...". The kernel authenticates only if the target asks for
	// it, so ControllerSecret alone does not keep out an impostor.
	HostSecret, ControllerSecret Secret
}

// A Secret is a key that shows as "[secret]" when it is printed, logged or
// marshaled. Convert it to a string for the key itself.
type Secret string

// Format implements [fmt.Formatter].
func (s Secret) Format(f fmt.State, _ rune) { _, _ = f.Write(s.shown()) }

// MarshalText implements [encoding.TextMarshaler].
func (s Secret) MarshalText() ([]byte, error) { return s.shown(), nil }

func (s Secret) shown() []byte {
	if s == "" {
		return nil
	}
	return []byte("[secret]")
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
	case e.Transport != fabrics.TCP && (o.TLS || e.NeedsSecureChannel()):
		return fmt.Errorf("%w: RDMA has no secure channel", ErrInsecure)
	case e.NeedsSecureChannel() && !o.TLS:
		return fmt.Errorf("%w: set Options.TLS", ErrInsecure)
	case e.Authentication != fabrics.AuthUnstated && o.HostSecret == "":
		return fmt.Errorf("%w: set Options.HostSecret", ErrInsecure)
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
	if p.transport == fabrics.TCP {
		l.text("host_iface", o.Link)
		l.flag("hdr_digest", o.HeaderDigest)
		l.flag("data_digest", o.DataDigest)
		l.flag("tls", o.TLS)
	}
	l.secret("dhchap_secret", string(o.HostSecret))
	l.secret("dhchap_ctrl_secret", string(o.ControllerSecret))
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

// secret refuses what the kernel would, since that writes the value to its log.
func (l *optionList) secret(key, value string) {
	if value != "" && (!strings.HasPrefix(value, "DHHC-1:") || len(value) < len("DHHC-1:00:x")) {
		l.err = fmt.Errorf(`%w %s: must have the form "DHHC-1:...", as from nvme gen-dhchap-key`, fabrics.ErrInvalid, key)
	}
	l.text(key, value)
}

func (l *optionList) number(key string, n int) {
	if n < 0 || n > 1<<30 {
		l.err = fmt.Errorf("%w %s %d: out of range", fabrics.ErrInvalid, key, n)
	}
	l.flag(fmt.Sprintf("%s=%d", key, n), n != 0)
}

func (l *optionList) seconds(key string, d time.Duration) {
	if d < 0 || d > 1<<30*time.Second {
		l.err = fmt.Errorf("%w %s %v: out of range", fabrics.ErrInvalid, key, d)
		return
	}
	l.number(key, int((d+time.Second-1)/time.Second))
}

func (l *optionList) finish() (string, error) {
	if l.err != nil {
		return "", l.err
	}
	return strings.Join(l.items, ","), nil
}
