//go:build interop && linux

package peer

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// A Service is what a peer publishes.
type Service struct {
	Instance string
	Type     string   // such as "_nvme-disc._tcp"
	Subtypes []string // such as "_cdc"
	Port     int
	TXT      []string
}

// AvahiConfig sets up an Avahi daemon. The zero value uses every interface but
// loopback, with IPv4 and IPv6.
type AvahiConfig struct {
	HostName       string // default "avahi"
	Links          []string
	NoIPv4, NoIPv6 bool

	// Services are published from files, which scales to thousands.
	Services []Service
}

// An Avahi is a running avahi-daemon with its own D-Bus.
type Avahi struct {
	*lab.Process
	host *lab.Host
}

// StartAvahi starts Avahi on h, and returns when it has won its host name, which
// takes about a second. A host can run one.
func StartAvahi(t testing.TB, h *lab.Host, cfg AvahiConfig) *Avahi {
	t.Helper()
	lab.Require(t, "avahi-daemon", "avahi-browse", "avahi-publish", "dbus-daemon")
	h = h.For(t)
	dir := t.TempDir()
	for i, s := range cfg.Services {
		require.NoError(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%d.service", i)), serviceFile(t, s), 0o644))
	}
	h.Bind(dir, "/etc/avahi/services")
	h.Sh("mkdir -p /run/dbus; rm -f /run/dbus/system_bus_socket")
	h.Start("dbus-daemon", "--config-file", lab.WriteFile(t, "bus.conf", busConfig), "--nofork", "--print-address").Expect("^unix:")

	p := h.Start("avahi-daemon", "-f", lab.WriteFile(t, "avahi.conf", cfg.file()), "--no-drop-root", "--no-chroot", "--no-rlimits")
	p.Expect("Server startup complete")
	return &Avahi{p, h}
}

// busConfig is a system bus that changes no user and so runs in a user namespace.
const busConfig = `<busconfig>
  <listen>unix:path=/run/dbus/system_bus_socket</listen>
  <auth>EXTERNAL</auth>
  <policy context="default">
    <allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
  </policy>
  <limit name="max_match_rules_per_connection">100000</limit>
</busconfig>`

func (cfg AvahiConfig) file() string {
	yes := map[bool]string{true: "yes", false: "no"}
	links := "deny-interfaces=lo"
	if len(cfg.Links) > 0 {
		links = "allow-interfaces=" + strings.Join(cfg.Links, ",")
	}
	return fmt.Sprintf(`[server]
host-name=%s
%s
use-ipv4=%s
use-ipv6=%s
objects-per-client-max=100000
[wide-area]
enable-wide-area=no
[publish]
publish-hinfo=no
publish-workstation=no
publish-aaaa-on-ipv4=%[4]s
`, cmp.Or(cfg.HostName, "avahi"), links, yes[!cfg.NoIPv4], yes[!cfg.NoIPv6])
}

func serviceFile(t testing.TB, s Service) []byte {
	group := struct {
		XMLName  xml.Name `xml:"service-group"`
		Name     string   `xml:"name"`
		Type     string   `xml:"service>type"`
		Subtypes []string `xml:"service>subtype"`
		Port     int      `xml:"service>port"`
		TXT      []string `xml:"service>txt-record"`
	}{Name: s.Instance, Type: s.Type, Subtypes: s.subtypeNames(), Port: s.Port, TXT: s.TXT}
	b, err := xml.Marshal(group)
	require.NoError(t, err)
	return b
}

func (s Service) subtypeNames() []string {
	var names []string
	for _, sub := range s.Subtypes {
		names = append(names, sub+"._sub."+s.Type)
	}
	return names
}

// Publish starts avahi-publish, which prints "Established under name '...'" when
// it has won a name. Stopping the process withdraws the service.
func (a *Avahi) Publish(s Service) *lab.Process {
	args := []string{"--service"}
	for _, name := range s.subtypeNames() {
		args = append(args, "--subtype="+name)
	}
	args = append(args, s.Instance, s.Type, strconv.Itoa(s.Port))
	return a.host.Start("avahi-publish", append(args, s.TXT...)...)
}

// Browse starts avahi-browse for a type, such as "_cdc._sub._nvme-disc._tcp". It
// prints a line for each service that is found (+), resolved (=) or lost (-):
//
//	=;eth0;IPv4;instance;_nvme-disc._tcp;local;host.local;192.0.2.1;8009;"nqn=..." "p=tcp"
//
// The TXT strings come last first, and the instance is escaped as in a zone file.
func (a *Avahi) Browse(serviceType string) *lab.Process {
	return a.host.Start("avahi-browse", "--resolve", "--parsable", "--no-db-lookup", serviceType)
}
