package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// keyedRetry paces the attempts that bring a secret or a key. Each failure counts, since a
// wrong secret may show only as a lost connection. Such an attempt can block the kernel,
// and so every other path, for a minute.
var keyedRetry = wait.Backoff{First: 10 * time.Second, Limit: 5 * time.Minute}

// A Secret is a key that shows as "[secret]" when it is printed, logged or
// marshaled. Convert it to a string for the key itself. White space around it,
// such as the newline of a file, is ignored.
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

func (s Secret) text() string { return strings.TrimSpace(string(s)) }

// check refuses what the kernel would write to its log, and a bad checksum, which
// the kernel would report as a key that the target has rejected.
func (s Secret) check() error {
	if text := s.text(); s != "" && (!strings.HasPrefix(text, "DHHC-1:") || len(text) < len("DHHC-1:00:x")) {
		return fmt.Errorf(`%w secret: must have the form "DHHC-1:...", as from nvme gen-dhchap-key`, fabrics.ErrInvalid)
	}
	if strings.Contains(s.text(), "(redacted)") {
		return fmt.Errorf("%w secret: it is redacted; use fabrics.Secret.Reveal for the text", fabrics.ErrInvalid)
	}
	if _, err := fabrics.ParseSecret(s.text()); errors.Is(err, fabrics.ErrChecksum) {
		return err
	}
	return nil
}

// withKeys returns o with the answers of its hooks for one path.
func (o Options) withKeys(ctx context.Context, h fabrics.Host, p place) (Options, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	a := fabrics.Association{Host: h.NQN, Subsystem: p.nqn, Remote: p.addr}
	if o.Credentials != nil {
		c, err := o.Credentials(ctx, a)
		if err == nil && (!c.Host.IsZero() || !c.Controller.IsZero()) {
			err = c.Validate()
		}
		if err != nil {
			return o, fmt.Errorf("looking up the secret: %w", err)
		}
		if !c.Host.IsZero() {
			o.HostSecret, o.ControllerSecret, o.rotates = Secret(c.Host.Reveal()), Secret(c.Controller.Reveal()), true
		}
	}
	if o.TLSKeys != nil && p.transport == fabrics.TCP && o.TLSKeyID == 0 && !o.Concat {
		keys, err := o.TLSKeys(ctx, a)
		if err == nil && len(keys) > 0 {
			o.TLS, o.psk, err = true, keys[0], keys[0].Validate()
		}
		if err != nil {
			return o, fmt.Errorf("looking up the TLS key: %w", err)
		}
	}
	return o, nil
}

// encrypts reports whether o asks for TLS, in any way.
func (o Options) encrypts() bool { return o.TLS || o.TLSKeyID != 0 || o.Concat }

func (o Options) keyed() bool { return o.HostSecret != "" || o.encrypts() }

func (o Options) sameKeys(other Options) bool {
	return o.HostSecret == other.HostSecret && o.ControllerSecret == other.ControllerSecret &&
		o.TLSKeyID == other.TLSKeyID && o.psk == other.psk
}

// rotate gives c the secrets that the hook of o has returned, where it has others. The
// kernel then authenticates again, and does not report the outcome. It cannot add a secret
// to a connection that was made without.
func rotate(k kernel, c kernelController, o Options) (rotated bool, err error) {
	if !o.rotates {
		return false, nil
	}
	for _, s := range []struct {
		attr      string
		has, want Secret
	}{
		{"dhchap_secret", c.hostSecret, o.HostSecret},
		{"dhchap_ctrl_secret", c.controllerSecret, o.ControllerSecret},
	} {
		if s.has != "" && s.want != "" && s.has != s.want {
			rotated, err = true, cmp.Or(err, k.set(c, s.attr, s.want.text()))
		}
	}
	return rotated, err
}
