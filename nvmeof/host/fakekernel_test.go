package host

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A fakeKernel reuses the lowest free name as Linux does, but unlike Linux
// never refuses a duplicate.
type fakeKernel struct {
	mu       sync.Mutex
	all      []kernelController
	serial   uint64
	written  []string
	dead     map[string]bool // addresses that take 3 s to fail
	busy     map[string]bool // devices in use
	alias    fabrics.NQN     // what every target calls itself, if set
	oneLink  bool            // it does refuse a duplicate, without looking at host_iface
	noSource bool            // it shows no src_addr, as before Linux 6.1
	secret   string          // what every target demands, if set; another takes a minute to fail
	sets     []string        // the attributes written, as "name attr=value"
	keys     []fabrics.PSK   // the keyring; serial numbers start at 1
	volumes  []Namespace     // of every subsystem, as the target has them
	rules    string
	locks    sync.Map
	scanErr  error
	checkErr error
	log      []fabrics.Entry // of every discovery controller
	events   chan struct{}
}

func (k *fakeKernel) do(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
}

func (k *fakeKernel) check() error { return k.checkErr }

func (k *fakeKernel) checkAuth() error { return nil }

func (k *fakeKernel) connect(t fabrics.Transport, options string) (string, error) {
	o := make(map[string]string)
	for item := range strings.SplitSeq(options, ",") {
		key, value, _ := strings.Cut(item, "=")
		o[key] = value
	}
	var dead bool
	k.do(func() { k.written, dead = append(k.written, options), k.dead[o["traddr"]] })
	if dead {
		time.Sleep(3 * time.Second)
		return "", syscall.ETIMEDOUT
	}
	if k.secret != "" && o["dhchap_secret"] != k.secret {
		time.Sleep(time.Minute)
		return "", syscall.ECONNRESET
	}
	addr := netip.AddrPortFrom(netip.MustParseAddr(o["traddr"]), at("0.0.0.0:"+o["trsvcid"]).Port())
	_, tls := o["tls"]
	if _, duplicate := o["duplicate_connect"]; k.oneLink && !duplicate && slices.Contains(k.connected(), o["nqn"]+"@"+addr.String()) {
		return "", syscall.EALREADY
	}
	local, _ := netip.ParseAddr(o["host_traddr"])
	var source netip.Addr
	if t == fabrics.TCP && !k.noSource {
		source = cmp.Or(local, netip.MustParseAddr("192.0.2.100"))
	}
	return k.add(kernelController{
		path:   place{cmp.Or(k.alias, fabrics.NQN(o["nqn"])), endpointOf(t, addr)},
		host:   fabrics.NQN(o["hostnqn"]),
		link:   o["host_iface"],
		tls:    tls,
		local:  local,
		source: source,

		hostSecret: Secret(o["dhchap_secret"]), controllerSecret: Secret(o["dhchap_ctrl_secret"]),
	}), nil
}

func (k *fakeKernel) add(c kernelController) string {
	k.mu.Lock()
	defer k.mu.Unlock()
	for i := 0; c.name == "" || slices.ContainsFunc(k.all, func(o kernelController) bool { return o.name == c.name }); i++ {
		c.name = fmt.Sprint("nvme", i)
	}
	k.serial++
	c.serial, c.state, c.discovery = k.serial, "live", c.path.nqn == fabrics.DiscoveryNQN
	k.scan(&c)
	k.all = append(k.all, c)
	return c.name
}

func (k *fakeKernel) controllers() (all []kernelController, err error) {
	k.do(func() { all, err = slices.Clone(k.all), k.scanErr })
	return all, err
}

func (k *fakeKernel) subsystem(nqn fabrics.NQN) ([]kernelController, error) {
	all, err := k.controllers()
	return slices.DeleteFunc(all, func(c kernelController) bool { return c.path.nqn != nqn }), err
}

func (k *fakeKernel) tryLock(nqn fabrics.NQN) (func(), error) {
	if _, held := k.locks.LoadOrStore(nqn, true); held {
		return nil, syscall.EAGAIN
	}
	return func() { k.locks.Delete(nqn) }, nil
}

func (k *fakeKernel) autoconnectRules() string { return k.rules }
func (k *fakeKernel) daemons() []string        { return nil }

// scan gives c the namespaces of the target. The kernel is locked.
func (k *fakeKernel) scan(c *kernelController) {
	c.namespaces, c.disks = slices.Clone(k.volumes), nil
	for _, ns := range c.namespaces {
		c.disks = append(c.disks, ns.Device)
	}
}

func (k *fakeKernel) connected() (all []string) {
	k.do(func() {
		for _, c := range k.all {
			all = append(all, string(c.path.nqn)+"@"+c.path.addr.String())
		}
	})
	return all
}

func (k *fakeKernel) writes() (all []string) {
	k.do(func() { all = slices.Clone(k.written) })
	return all
}

func (k *fakeKernel) disconnect(c kernelController) error {
	k.do(func() {
		k.all = slices.DeleteFunc(k.all, func(o kernelController) bool { return o.serial == c.serial })
	})
	return nil
}

func (k *fakeKernel) set(c kernelController, attr, value string) error {
	k.do(func() {
		k.sets = append(k.sets, fmt.Sprintf("%s %s=%s", c.name, attr, value))
		i := slices.IndexFunc(k.all, func(o kernelController) bool { return o.serial == c.serial })
		switch attr {
		case "rescan_controller":
			k.scan(&k.all[i])
		case "dhchap_secret":
			k.all[i].hostSecret = Secret(value)
		case "dhchap_ctrl_secret":
			k.all[i].controllerSecret = Secret(value)
		}
	})
	return nil
}

func (k *fakeKernel) attributes() (all []string) {
	k.do(func() { all = slices.Clone(k.sets) })
	return all
}

func (k *fakeKernel) addKey(psk fabrics.PSK, _ int) (serial int, err error) {
	k.do(func() {
		if !slices.Contains(k.keys, psk) {
			k.keys = append(k.keys, psk)
		}
		serial = slices.Index(k.keys, psk) + 1
	})
	return serial, nil
}

func (k *fakeKernel) idle(devices ...string) (err error) {
	k.do(func() {
		if slices.ContainsFunc(devices, func(d string) bool { return k.busy[d] }) {
			err = syscall.EBUSY
		}
	})
	return err
}

func (k *fakeKernel) open(string) (adminQueue, error) { return k, nil }

func (k *fakeKernel) read(cmd nvme.SQE, buf []byte) (err error) {
	if cmd.Opcode() == nvme.OpGetLogPage {
		k.do(func() { copy(buf, nvme.MarshalLog(1, 0, k.log)[cmd.GetLog().Offset:]) })
	}
	if cmd.Opcode() == nvme.OpIdentify && cmd.CNS() == nvme.CNSNamespace {
		k.do(func() {
			ns := nvme.Namespace{Blocks: uint64(k.volumes[cmd.NSID()-1].Size / 512), BlockSize: 512}
			copy(buf, ns.Marshal())
		})
	}
	return nil
}

func (k *fakeKernel) wait(ctx context.Context, d time.Duration) error {
	await(ctx, k.events, d)
	return ctx.Err()
}

func (k *fakeKernel) close() {}
