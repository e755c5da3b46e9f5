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

// standIn is the subsystem behind a discovery connection of the kernel.
const standIn = "nqn.2026-01.org.example:discovery"

// A quirkyKernel is the kernel of package nvmeoftest with a record of what it is told, and
// with the quirks of other kernels and targets. It never refuses a duplicate, and sees a
// change to the namespaces only when it rescans.
type quirkyKernel struct {
	kernel

	mu       sync.Mutex
	written  []string
	sets     []string                             // the attributes written, as "name attr=value"
	edits    map[uint64][]func(*kernelController) // to what sysfs shows, by serial
	others   []kernelController                   // that sysfs shows as well
	alias    fabrics.NQN                          // what every target calls itself, if set
	oneLink  bool                                 // it does refuse a duplicate, without looking at host_iface
	noSource bool                                 // it shows no src_addr, as before Linux 6.1
	secret   string                               // what every target demands, if set; another takes a minute to fail
	rules    string
	scanErr  error
	checkErr error
	log      []fabrics.Entry // of every discovery controller
	events   chan struct{}
}

func (k *quirkyKernel) do(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
}

func (k *quirkyKernel) check() error             { return k.checkErr }
func (k *quirkyKernel) autoconnectRules() string { return k.rules }

func (k *quirkyKernel) connect(t fabrics.Transport, options string) (string, error) {
	k.do(func() { k.written = append(k.written, options) })
	if k.secret != "" && !strings.Contains(options, "dhchap_secret="+k.secret) {
		time.Sleep(time.Minute)
		return "", syscall.ECONNRESET
	}
	if k.oneLink && !strings.Contains(options, "duplicate_connect") && slices.ContainsFunc(k.all(), func(c kernelController) bool {
		return strings.HasPrefix(options, strings.Join(optionsFor(me, c.path).items, ","))
	}) {
		return "", syscall.EALREADY
	}
	alias := k.alias
	if rest, ok := strings.CutPrefix(options, "nqn="+string(fabrics.DiscoveryNQN)); ok {
		options, alias = "nqn="+standIn+rest, fabrics.DiscoveryNQN
	}
	return k.make(t, options, func(c *kernelController) {
		c.path.nqn, c.discovery = cmp.Or(alias, c.path.nqn), alias == fabrics.DiscoveryNQN
		if k.noSource {
			c.source = netip.Addr{}
		}
	})
}

// add makes a connection like c, as another program would have.
func (k *quirkyKernel) add(c kernelController) {
	options, err := Options{Link: c.link, LocalAddr: c.local, LossTimeout: c.lossTimeout}.encode(fabrics.HostFor(c.host), c.path)
	if err == nil {
		_, err = k.make(c.path.transport, options, func(s *kernelController) { s.source, s.owner, s.boot = c.source, c.owner, c.boot })
	}
	if err != nil {
		panic(err)
	}
}

func (k *quirkyKernel) make(t fabrics.Transport, options string, edit func(*kernelController)) (string, error) {
	name, err := k.kernel.connect(t, options+",duplicate_connect")
	k.scan(name, edit)
	return name, err
}

// scan fixes the namespaces that a controller shows, and adds edits.
func (k *quirkyKernel) scan(name string, edits ...func(*kernelController)) {
	all, _ := k.kernel.controllers()
	if i := slices.IndexFunc(all, func(c kernelController) bool { return c.name == name }); i >= 0 {
		k.show(name, append(edits, func(c *kernelController) { c.namespaces = slices.Clone(all[i].namespaces) })...)
	}
}

// show changes what sysfs shows of a controller from now on.
func (k *quirkyKernel) show(name string, edits ...func(*kernelController)) {
	for _, c := range k.all() {
		if c.name == name {
			k.do(func() { k.edits[c.serial] = append(k.edits[c.serial], edits...) })
		}
	}
}

func (k *quirkyKernel) all() []kernelController {
	all, _ := k.controllers()
	return all
}

func (k *quirkyKernel) controllers() ([]kernelController, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	all, _ := k.kernel.controllers()
	for i, c := range all {
		for _, edit := range k.edits[c.serial] {
			edit(&all[i])
		}
	}
	return append(all, k.others...), k.scanErr
}

func (k *quirkyKernel) subsystem(nqn fabrics.NQN) ([]kernelController, error) {
	all, err := k.controllers()
	return slices.DeleteFunc(all, func(c kernelController) bool { return c.path.nqn != nqn }), err
}

func (k *quirkyKernel) set(c kernelController, attr, value string) error {
	k.do(func() { k.sets = append(k.sets, fmt.Sprintf("%s %s=%s", c.name, attr, value)) })
	if attr == "rescan_controller" {
		k.scan(c.name)
	}
	return k.kernel.set(c, attr, value)
}

func (k *quirkyKernel) disconnectAll() {
	for _, c := range k.all() {
		_ = k.disconnect(c)
	}
}

func (k *quirkyKernel) connected() (all []string) {
	for _, c := range k.all() {
		all = append(all, string(c.path.nqn)+"@"+c.path.addr.String())
	}
	return all
}

func (k *quirkyKernel) writes() (all []string) {
	k.do(func() { all = slices.Clone(k.written) })
	return all
}

func (k *quirkyKernel) attributes() (all []string) {
	k.do(func() { all = slices.Clone(k.sets) })
	return all
}

func (k *quirkyKernel) open(name string) (adminQueue, error) {
	q, err := k.kernel.open(name)
	return discoveryQueue{q, k}, err
}

// A discoveryQueue serves the kernel's log as well.
type discoveryQueue struct {
	adminQueue
	k *quirkyKernel
}

func (q discoveryQueue) read(cmd nvme.SQE, buf []byte) error {
	if cmd.Opcode() == nvme.OpGetLogPage {
		q.k.do(func() { copy(buf, nvme.MarshalLog(1, 0, q.k.log)[cmd.GetLog().Offset:]) })
	} else if cmd.CNS() == nvme.CNSNamespace {
		return q.adminQueue.read(cmd, buf)
	}
	return nil
}

func (q discoveryQueue) wait(ctx context.Context, d time.Duration) error {
	await(ctx, q.k.events, d)
	return ctx.Err()
}
