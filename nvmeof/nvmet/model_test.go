package nvmet

import (
	"io/fs"
	"maps"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// A model is configfs with the kernel's target behind it, and optionally
// NVIDIA's additions. It returns the driver's errors, and fails the test where
// the driver would crash or destroy data.
type model struct {
	t      *testing.T
	vendor bool

	mu      sync.Mutex
	nodes   map[string]*node
	inodes  uint64
	addrs   [][]netip.Addr
	noNIC   bool     // the adapter cannot offload
	noAuth  bool     // the kernel has no authentication
	steps   []string // every change asked for
	failAt  int      // the step that fails with EIO, counting from 1
	seen    int      // names looked up or listed
	readErr error
}

type node struct {
	inode  uint64
	value  string // of a file
	target string // of a link
	user   bool   // made by mkdir or symlink, not by the kernel
}

// modelDevices maps a file to its sysfs directory.
var modelDevices = map[string]string{
	"/dev/nvme0n1":               "dev/block/259:0",
	"/dev/nvme0n1p1":             "dev/block/259:1",
	"/dev/disk/by-label/scratch": "dev/block/259:1",
	"/dev/nvme1n1":               "dev/block/259:2",
	"/dev/nvme2n1":               "dev/block/259:3",
	"/dev/sda":                   "dev/block/8:0",
	"/srv/image":                 "",
}

func newModel(t *testing.T, vendor bool) (*model, *Target) {
	m := &model{t: t, vendor: vendor, nodes: make(map[string]*node)}
	m.put(".", portsDir, subsystemsDir, hostsDir, "module/nvmet", "module/nvmet_tcp", "module/nvmet_rdma")
	m.put("dev/block", "259:0/device/transport=pcie", "259:1/partition=1", "259:2/device/transport=tcp", "259:3/device/transport=pcie")
	if vendor {
		m.put("module", "nvme/parameters/num_p2p_queues=2", "nvmet_rdma/parameters/offload_buffer_size=128")
		m.put("dev/block", "259:0/device/num_p2p_queues=2", "259:3/device/num_p2p_queues=0")
	}
	target, err := open(m, Config{})
	require.NoError(t, err)
	return m, target
}

// put makes directories, and files given as name=value, as the kernel would.
func (m *model) put(dir string, files ...string) {
	for _, file := range files {
		name, value, _ := strings.Cut(file, "=")
		name = path.Join(dir, name)
		for p := name; p != "." && m.nodes[p] == nil; p = path.Dir(p) {
			m.inodes++
			m.nodes[p] = &node{inode: m.inodes}
		}
		m.nodes[name].value = value
	}
}

func (m *model) get(elem ...string) string {
	if n := m.nodes[path.Join(elem...)]; n != nil {
		return n.value
	}
	return ""
}

func (m *model) glob(pattern string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m.nodes)), func(name string) bool { return !is(name, pattern) })
}

func is(name, pattern string) bool {
	ok, _ := path.Match(pattern, name)
	return ok
}

func (m *model) linked(dir string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(m.nodes)), func(n *node) bool { return n.target == dir })
}

func (m *model) snapshot() map[string]node {
	all := make(map[string]node)
	for name, n := range m.nodes {
		all[name] = *n
	}
	return all
}

func (m *model) step(op, name string, do func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.steps = append(m.steps, op+" "+strings.TrimPrefix(name, "kernel/config/nvmet/"))
	var err error = syscall.EIO
	if len(m.steps) != m.failAt {
		err = do()
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: name, Err: err}
	}
	return nil
}

func (m *model) mkdir(name string) error {
	return m.step("mkdir", name, func() error {
		var stock, vendor []string
		switch {
		case m.nodes[name] != nil:
			return fs.ErrExist
		case m.nodes[path.Dir(name)] == nil:
			return fs.ErrNotExist
		case is(name, subsystemsDir+"/*"):
			stock = []string{"namespaces", "allowed_hosts", "attr_allow_any_host=0", "attr_serial", "attr_model"}
			vendor = []string{"attr_offload=0", "attr_offload_subsys_unknown_ns_cmds=-1"}
		case is(name, subsystemsDir+"/*/namespaces/*"):
			subsystem := path.Dir(path.Dir(name))
			require.False(m.t, m.get(subsystem, "attr_offload") == "1" && m.linked(subsystem), "crash: a host meets a disabled namespace")
			stock = []string{"device_path", "device_uuid", "enable=0"}
			vendor = []string{"offload_ctxs", "offload_cmd_tmo_us=30000000"}
			for _, file := range counterFiles {
				vendor = append(vendor, file+"=-1")
			}
		case is(name, portsDir+"/*"):
			stock = []string{"subsystems", "referrals", "ana_groups/1", "addr_trtype", "addr_adrfam", "addr_traddr", "addr_trsvcid", "addr_treq=not specified", "param_inline_data_size=-1"}
			vendor = []string{"param_offload_queues=1", "param_offload_srq_size=1024", "param_offload_queue_size=1024", "param_offload_passthrough_sqe_rw=0"}
		case is(name, hostsDir+"/*"):
			if !m.noAuth {
				stock = []string{"dhchap_key", "dhchap_ctrl_key", "dhchap_hash=hmac(sha256)", "dhchap_dhgroup=null"}
			}
		default:
			return fs.ErrPermission
		}
		m.put(name, append(stock, ".")...)
		if m.vendor {
			m.put(name, vendor...)
		}
		m.nodes[name].user = true
		return nil
	})
}

func (m *model) write(name, value string) error {
	return m.step("write", name, func() error {
		if m.nodes[name] == nil {
			return fs.ErrNotExist
		}
		err := m.store(path.Dir(name), path.Base(name), value)
		if err == nil {
			m.nodes[name].value = strings.TrimSuffix(value, "\x00")
		}
		return err
	})
}

// store applies the driver's rules for an attribute.
func (m *model) store(dir, attr, value string) error {
	n, _ := strconv.Atoi(value)
	enabled := m.get(dir, "enable") == "1"
	switch {
	case is(dir, portsDir+"/*") && len(m.glob(dir+"/subsystems/*")) > 0:
		return syscall.EACCES
	case attr == "attr_offload" && m.linked(dir), attr == "device_path" && enabled:
		return syscall.EBUSY
	case attr == "attr_offload":
		require.Empty(m.t, m.glob(dir+"/namespaces/*"), "crash: attr_offload after a namespace")
	case attr == "offload_cmd_tmo_us" && enabled,
		attr == "param_offload_queues" && (n < 1 || n > 4),
		attr == "param_offload_srq_size" && n < 256,
		attr == "param_offload_queue_size" && n&(n-1) != 0:
		return syscall.EINVAL
	case attr == "enable":
		device, ok := modelDevices[m.get(dir, "device_path")]
		if !ok {
			return fs.ErrNotExist
		}
		if m.get(dir, "../../attr_offload") == "1" {
			require.NotEmpty(m.t, device, "crash: offload to a regular file")
			require.Empty(m.t, m.get(device, "partition"), "data loss: offload to a partition")
			if m.get(device, "device/transport") != "pcie" {
				return syscall.EINVAL
			}
		}
	}
	return nil
}

func (m *model) symlink(target, name string) error {
	return m.step("link", name, func() error {
		switch {
		case m.nodes[name] != nil:
			return fs.ErrExist
		case m.nodes[target] == nil || m.nodes[path.Dir(name)] == nil:
			return fs.ErrNotExist
		case is(target, hostsDir+"/*") && m.get(name, "../../attr_allow_any_host") == "1",
			is(target, subsystemsDir+"/*") && !m.listen(path.Dir(path.Dir(name)), target):
			return syscall.EINVAL
		}
		m.put(name, ".")
		m.nodes[name].target, m.nodes[name].user = target, true
		return nil
	})
}

func (m *model) listen(port, subsystem string) bool {
	offload, transport := m.get(subsystem, "attr_offload"), m.get(port, "addr_trtype")
	for _, other := range m.glob(port + "/subsystems/*") {
		if m.get(m.nodes[other].target, "attr_offload") != offload {
			return false
		}
	}
	if offload == "1" {
		require.NotContains(m.t, []string{"0.0.0.0", "::"}, m.get(port, "addr_traddr"), "crash: offload on a wildcard")
		for _, ns := range m.glob(subsystem + "/namespaces/*") {
			require.Equal(m.t, "1", m.get(ns, "enable"), "crash: a host meets a disabled namespace")
		}
		return transport == "rdma" && !m.noNIC
	}
	return m.nodes["module/nvmet_"+transport] != nil
}

func (m *model) remove(name string) error {
	return m.step("remove", name, func() error {
		switch n := m.nodes[name]; {
		case n == nil:
			return fs.ErrNotExist
		case !n.user:
			return fs.ErrPermission
		case m.linked(name):
			return syscall.EBUSY
		}
		for p, n := range m.nodes {
			if strings.HasPrefix(p, name+"/") && n.user {
				return syscall.ENOTEMPTY
			}
		}
		maps.DeleteFunc(m.nodes, func(p string, _ *node) bool { return strings.HasPrefix(p+"/", name+"/") })
		return nil
	})
}

func (m *model) lookup(name string) (node, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.seen++
	if m.nodes[name] == nil {
		return node{}, fs.ErrNotExist
	}
	return *m.nodes[name], nil
}

func (m *model) inode(name string) (uint64, error) {
	n, err := m.lookup(name)
	return n.inode, err
}

func (m *model) read(name string) (string, error) {
	n, err := m.lookup(name)
	if err == nil {
		err = m.readErr
	}
	return n.value, err
}

func (m *model) list(dir string) ([]string, error) {
	_, err := m.lookup(dir)
	m.mu.Lock()
	defer m.mu.Unlock()
	names := m.glob(dir + "/*")
	m.seen += len(names)
	for i := range names {
		names[i] = path.Base(names[i])
	}
	return names, err
}

func (*model) blockDevice(file string) (string, error) {
	if dir, ok := modelDevices[file]; ok {
		return dir, nil
	}
	return "", fs.ErrNotExist
}

// links names those of the model "eth0" and so on. One without an address is down.
func (m *model) links() (links []netmon.Link, _ error) {
	for i, addrs := range m.addrs {
		l := netmon.Link{Name: "eth" + strconv.Itoa(i), Up: len(addrs) > 0}
		for _, a := range addrs {
			l.Addrs = append(l.Addrs, netip.PrefixFrom(a, 24))
		}
		links = append(links, l)
	}
	return links, nil
}

func (*model) dualStack() bool { return true }
