package nvmeoftest

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// A kernel is a machine as the roles see it. It has the state of the NVMe host driver.
type kernel struct {
	*Machine
	connecting  wait.Mutex
	controllers []*controller
	serial      uint64
	keys        []fabrics.PSK
	locked      []fabrics.NQN
	mounted     []*string
}

// Mount marks a block device of the machine, such as "/dev/nvme0n1", as in use until
// unmount is called. Neither host.Detach nor a Connector then ends its paths. If the
// device is lost anyway, no other gets its name until then. Mount panics if there is no
// such device.
func (m *Machine) Mount(device string) (unmount func()) {
	k := &m.kernel
	m.fabric.do(func() {
		if device == "" || !slices.ContainsFunc(k.controllers, func(c *controller) bool { return c.has(device) }) {
			panic(fmt.Sprintf("nvmeoftest: %s has no device %q", m.name, device))
		}
		k.mounted = append(k.mounted, &device)
	})
	return func() { m.fabric.do(func() { k.mounted = without(k.mounted, &device) }) }
}

func (k *kernel) Idle(devices ...string) (err error) {
	k.fabric.do(func() {
		for _, device := range k.mounted {
			if slices.Contains(devices, *device) {
				err = fmt.Errorf("%s is mounted: %w", *device, syscall.EBUSY)
			}
		}
	})
	return err
}

func (k *kernel) TryLock(nqn fabrics.NQN) (unlock func(), _ error) {
	k.fabric.mu.Lock()
	defer k.fabric.mu.Unlock()
	if slices.Contains(k.locked, nqn) {
		return nil, syscall.EAGAIN
	}
	k.locked = append(k.locked, nqn)
	return func() { k.fabric.do(func() { k.locked = without(k.locked, nqn) }) }, nil
}

func (k *kernel) AddKey(psk fabrics.PSK) (serial int) {
	k.fabric.do(func() {
		if !slices.Contains(k.keys, psk) {
			k.keys = append(k.keys, psk)
		}
		serial = slices.Index(k.keys, psk) + 1
	})
	return serial
}

func (k *kernel) Controllers() (all []system.Controller) {
	k.fabric.do(func() {
		for _, c := range k.controllers {
			all = append(all, c.Controller) // Its namespaces are replaced, and never modified.
		}
	})
	return all
}

func (k *kernel) Set(serial uint64, attr, value string) error {
	k.fabric.mu.Lock()
	defer k.fabric.mu.Unlock()
	i := slices.IndexFunc(k.controllers, func(c *controller) bool { return c.Serial == serial })
	if i < 0 {
		return nil
	}
	switch c := k.controllers[i]; attr {
	case "delete_controller":
		k.remove(c)
		k.scan()
		return nil
	case "rescan_controller":
	case "ctrl_loss_tmo":
		c.LossTimeout = lossTimeout(value)
	case "dhchap_secret":
		c.HostSecret = value
	case "dhchap_ctrl_secret":
		c.ControllerSecret = value
	default:
		return syscall.ENOENT
	}
	k.review(k.controllers[i])
	k.scan()
	return nil
}

func (k *kernel) Connect(options string) (name string, err error) {
	c, duplicate, err := parseOptions(options)
	if err != nil {
		return "", err
	}
	_ = k.connecting.Lock(context.Background()) // Nothing interrupts the kernel.
	defer k.connecting.Unlock()
	f := k.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	if slices.ContainsFunc(k.controllers, c.contradicts) {
		return "", fmt.Errorf("%w (the kernel knows this host's NQN with another ID, or the reverse)", syscall.EINVAL)
	}
	if !duplicate && slices.ContainsFunc(k.controllers, c.duplicates) {
		return "", syscall.EALREADY
	}
	for deadline := time.Now().Add(connectTimeout); ; f.await(f.changed.Changed(), nil, deadline) {
		switch a := k.attempt(c, c.Local); {
		case a.err == nil:
			k.add(c)
			k.establish(c, a)
			k.scan()
			return c.Name, nil
		case !a.silent || passed(deadline):
			return "", a.err
		}
	}
}

// parseOptions reads what package host writes to /dev/nvme-fabrics.
func parseOptions(list string) (c *controller, duplicate bool, _ error) {
	o := make(map[string]string)
	for item := range strings.SplitSeq(list, ",") {
		key, value, _ := strings.Cut(item, "=")
		o[key] = cmp.Or(value, "1")
	}
	transport, unknown := fabrics.ParseTransport(o["transport"])
	addr, malformed := netip.ParseAddrPort(net.JoinHostPort(o["traddr"], o["trsvcid"]))
	if unknown != nil || malformed != nil {
		return nil, false, syscall.EINVAL
	}
	local, _ := netip.ParseAddr(o["host_traddr"]) // It is optional.
	return &controller{
		Controller: system.Controller{
			NQN: fabrics.NQN(o["nqn"]), Host: fabrics.NQN(o["hostnqn"]), Transport: transport, Addr: addr,
			Local: local, Link: o["host_iface"], TLS: o["tls"] != "" || o["concat"] != "",
			LossTimeout: lossTimeout(cmp.Or(o["ctrl_loss_tmo"], "600")),
			HostSecret:  o["dhchap_secret"], ControllerSecret: o["dhchap_ctrl_secret"],
		},
		hostID:         o["hostid"],
		keepAlive:      seconds(cmp.Or(o["keep_alive_tmo"], "5")),
		reconnectDelay: seconds(cmp.Or(o["reconnect_delay"], "10")),
	}, o["duplicate_connect"] != "", nil
}

func seconds(text string) time.Duration {
	n, _ := strconv.Atoi(text) // Package host has written it.
	return time.Duration(n) * time.Second
}

// lossTimeout reads ctrl_loss_tmo, where zero is not at all and less is for ever.
func lossTimeout(text string) time.Duration {
	if d := seconds(text); d != 0 {
		return max(d, 0)
	}
	return -1
}
