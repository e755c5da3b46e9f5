//go:build interop && linux

package peer

import (
	_ "embed"
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// python is the interpreter to which Debian's python3-zeroconf belongs.
const python = "/usr/bin/python3"

//go:embed zeroconf_peer.py
var zeroconfScript string

// ZeroconfBrowse starts python-zeroconf on the interface of h that has the IPv4
// address addr, browsing for types such as "_cdc._sub._nvme-disc._tcp". It prints
// "browsing", and then a line for each service that is resolved or lost:
//
//	added;_nvme-disc._tcp;instance;host.local.;192.0.2.1;8009;p=tcp nqn=...
//	removed;_nvme-disc._tcp;instance
func ZeroconfBrowse(t testing.TB, h *lab.Host, addr string, types ...string) *lab.Process {
	t.Helper()
	return zeroconf(t, h, "browse", addr, types)
}

// ZeroconfPublish starts python-zeroconf on the interface of h that has the IPv4
// address addr, publishing s on the host zeroconf.local. It prints "published"
// when it has announced s. Stopping the process withdraws the service.
func ZeroconfPublish(t testing.TB, h *lab.Host, addr string, s Service) *lab.Process {
	t.Helper()
	return zeroconf(t, h, "publish", addr, s)
}

func zeroconf[T any](t testing.TB, h *lab.Host, verb, addr string, what T) *lab.Process {
	t.Helper()
	lab.Require(t, python)
	arg, err := json.Marshal(what)
	require.NoError(t, err)
	return h.For(t).Start(python, "-u", lab.WriteFile(t, "peer.py", zeroconfScript), verb, addr, string(arg))
}
