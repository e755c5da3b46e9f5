//go:build interop && linux

package peer

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"testing"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// StasConfig sets up nvme-stas.
type StasConfig struct {
	Host    fabrics.Host
	Link    string // on which it browses, over IPv4
	Exclude string // controllers to leave alone, such as "trsvcid=8010"
}

// A Stas is a running nvme-stas: stafd reads the discovery logs, and stacd
// connects and disconnects what they list.
type Stas struct{ Stafd, Stacd *lab.Process }

// StartStas starts nvme-stas in the guest, with the Avahi and udevd that it
// needs. Call [lab.Debian13] before the guest boots.
//
// It has the package's settings, except that a lost discovery connection is tried
// again after one second, and that the keep-alive timeouts suit a slow machine.
func StartStas(t testing.TB, cfg StasConfig) *Stas {
	t.Helper()
	lab.Modprobe(t, "nvme_tcp")
	h := lab.Debian13(t).On(lab.Self(t))
	// Without rules udevd only passes events on, and nvme-cli connects nothing.
	h.Run("sh", "-ec", `rm -r /usr/lib/udev/rules.d
mkdir -p /run/stafd /run/stacd
echo "$1" >/etc/nvme/hostnqn
echo "$2" >/etc/nvme/hostid
printf '[Global]\nkato=60\n' >/etc/stas/stacd.conf
echo "$3" >/etc/stas/stafd.conf`, "setup", string(cfg.Host.NQN), cfg.Host.ID.String(), cfg.stafdConf())
	h.Start("/usr/lib/systemd/systemd-udevd")
	StartAvahi(t, lab.Self(t), AvahiConfig{Links: []string{cfg.Link}, NoIPv6: true})
	s := &Stas{h.Start("python3", "-u", "/usr/sbin/stafd"), h.Start("python3", "-u", "/usr/sbin/stacd")}
	s.Stafd.Expect("zeroconf supported")
	s.Stacd.Expect("Connecting to the system bus")
	return s
}

func (cfg StasConfig) stafdConf() string {
	conf := "[Global]\nkato=60\nreconnect-delay=1\n"
	if cfg.Exclude != "" {
		conf += "[Controllers]\nexclude=" + cfg.Exclude
	}
	return conf
}

// LogSizes returns the number of entries in each log that stafd has read from
// the discovery controller at addr, oldest first.
func (s *Stas) LogSizes(addr netip.AddrPort) []int {
	re := regexp.MustCompile(regexp.QuoteMeta(fmt.Sprintf("(tcp, %v, %d,", addr.Addr(), addr.Port())) +
		`.* Received discovery log pages \(num records=(\d+)\)`)
	var sizes []int
	for _, match := range re.FindAllStringSubmatch(s.Stafd.Output(), -1) {
		n, _ := strconv.Atoi(match[1]) // It is all digits.
		sizes = append(sizes, n)
	}
	return sizes
}
