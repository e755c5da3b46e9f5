package nvmet

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"path"
	"strings"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// The attributes of a host's directory.
const (
	attrHash          = "dhchap_hash"
	attrGroup         = "dhchap_dhgroup"
	attrControllerKey = "dhchap_ctrl_key"
	attrHostKey       = "dhchap_key"
)

// hostDefaults lists those attributes as a new directory has them. The host's key
// is written last, because it turns authentication on.
var hostDefaults = []struct{ attr, value string }{
	{attrHash, "hmac(sha256)"}, {attrGroup, "null"}, {attrControllerKey, ""}, {attrHostKey, ""},
}

// SetCredentials makes a host authenticate to every subsystem that lists it, from its next
// connection or re-authentication on. Call it before the host is listed. The kernel does
// not authenticate hosts in discovery, or on a subsystem that allows any host.
//
// The kernel takes one hash and one group: the first of each list, or else SHA-256
// and the NULL group. It has no counterpart of FormerHost or Optional, which are
// refused. The error is [ErrNotOwned] if someone else has made the host or has set
// any of this, and [errors.ErrUnsupported] on a kernel without authentication.
func (t *Target) SetCredentials(host fabrics.NQN, cred fabrics.Credentials) error {
	if err := cmp.Or(checkName(host), cred.Validate()); err != nil {
		return err
	}
	if cred.Host.IsZero() || cred.Optional || !cred.FormerHost.IsZero() {
		return fmt.Errorf("%w credentials for %q: the kernel needs Host, and has no FormerHost or Optional", fabrics.ErrInvalid, host)
	}
	values := map[string]string{attrHostKey: cred.Host.Reveal(), attrControllerKey: cred.Controller.Reveal()}
	if len(cred.Hashes) > 0 {
		values[attrHash] = fmt.Sprintf("hmac(%v)", cred.Hashes[0])
	}
	if len(cred.Groups) > 0 {
		values[attrGroup] = cred.Groups[0].String()
	}
	return t.change(func(c *change) {
		dir := hostDir(host)
		if !t.exists(dir) {
			c.mkdir(dir)
		}
		if c.needOwnHost(dir); c.err == nil && !t.exists(path.Join(dir, attrHostKey)) {
			c.failf("nvmet: this kernel's target has no authentication (CONFIG_NVME_TARGET_AUTH): %w", errors.ErrUnsupported)
		}
		for _, d := range hostDefaults {
			c.replace(path.Join(dir, d.attr), cmp.Or(values[d.attr], d.value))
		}
	})
}

// Credentials reads what the kernel holds for a host, whoever set it. If the host
// is unknown, the error wraps [io/fs.ErrNotExist]. If it has no secret, the result
// has only Optional set.
func (t *Target) Credentials(host fabrics.NQN) (fabrics.Credentials, error) {
	if err := checkName(host); err != nil {
		return fabrics.Credentials{}, err
	}
	r, dir := &reader{sys: t.sys}, hostDir(host)
	hostKey, controllerKey := r.text(dir, attrHostKey), r.text(dir, attrControllerKey)
	hash, group := strings.TrimSuffix(strings.TrimPrefix(r.text(dir, attrHash), "hmac("), ")"), r.text(dir, attrGroup)
	if _, err := t.sys.inode(dir); err != nil {
		return fabrics.Credentials{}, explain(err)
	}
	if r.err != nil || hostKey == "" {
		return fabrics.Credentials{Optional: r.err == nil}, r.err
	}
	cred := fabrics.Credentials{Hashes: make([]fabrics.Hash, 1), Groups: make([]fabrics.DHGroup, 1)}
	if err := cmp.Or(
		cred.Host.UnmarshalText([]byte(hostKey)), cred.Controller.UnmarshalText([]byte(controllerKey)),
		cred.Hashes[0].UnmarshalText([]byte(hash)), cred.Groups[0].UnmarshalText([]byte(group)),
	); err != nil {
		return fabrics.Credentials{}, fmt.Errorf("nvmet: host %q: %w", host, err)
	}
	return cred, nil
}

// RemoveCredentials undoes [Target.SetCredentials]. It fails with [syscall.EBUSY] while a
// subsystem lists the host, which could then connect without authenticating.
func (t *Target) RemoveCredentials(host fabrics.NQN) error {
	if err := checkName(host); err != nil {
		return err
	}
	return t.change(func(c *change) {
		c.needOwnHost(hostDir(host))
		if c.delete(hostDir(host)); errors.Is(c.err, syscall.EBUSY) {
			c.err = fmt.Errorf("%w (remove the host from its subsystems first)", c.err)
		}
	})
}

// settings returns the attributes of a host that differ from the defaults, by path.
func (r *reader) settings(dir string) map[string]string {
	set := make(map[string]string)
	for _, d := range hostDefaults {
		if value := r.text(dir, d.attr); value != "" && value != d.value {
			set[path.Join(dir, d.attr)] = value
		}
	}
	return set
}

// needOwnHost fails the change unless we made a host and all that is set in it.
func (c *change) needOwnHost(dir string) {
	c.needOwn(dir)
	for name, value := range c.settings(dir) {
		if c.t.made.digests[name] != digest(value) {
			c.failf("%w: %q", ErrNotOwned, name)
		}
	}
}

// releaseHost removes a host's directory if we own it, no subsystem uses it, and it has no
// settings. A directory with keys stays, or the host would not have to authenticate when it
// is allowed again.
func (c *change) releaseHost(host fabrics.NQN) {
	r, dir := reader{sys: c.sys}, hostDir(host)
	if c.err == nil && c.owns(dir) && len(r.settings(dir)) == 0 && r.err == nil {
		_ = c.t.remove(dir) // The kernel refuses while a subsystem links to it.
	}
}

// replace writes an attribute of a host, and records how to undo that.
func (c *change) replace(name, value string) {
	old := c.text(name)
	if c.err != nil || old == value {
		return
	}
	err := c.t.writeSetting(name, value)
	switch {
	case err == nil:
		c.undo = append(c.undo, func() error { return c.t.writeSetting(name, old) })
	case errors.Is(err, syscall.EINVAL) && path.Base(name) == attrGroup:
		c.failf("%w (run modprobe dh_generic)", explain(err))
	default:
		c.fail(explain(err))
	}
}

// writeSetting writes an attribute, and keeps the value out of errors and the log because
// it may be a secret.
func (t *Target) writeSetting(name, value string) error {
	// The kernel clears a key for an empty C string, but not for an empty line.
	if err := t.sys.write(name, cmp.Or(value, "\x00")); err != nil {
		return err
	}
	t.log.Debug("set", "path", name)
	t.made.digests[name] = digest(value)
	return nil
}

func digest(value string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(value))) }
