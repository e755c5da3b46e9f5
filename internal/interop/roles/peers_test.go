//go:build interop && linux

package roles

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
)

func TestMain(m *testing.M) { lab.Main(m, nil) }

const (
	base, baseUDP = "_nvme-disc._tcp", "_nvme-disc._udp"
	cdcs, pulls   = "_cdc._sub._nvme-disc._tcp", "_ddcpull._sub._nvme-disc._tcp"
	nqn           = "nqn.2026-01.org.example:"
	wellKnown     = "nqn.2014-08.org.nvmexpress.discovery"
)

// start runs an example, with flags that are split at spaces and then any others.
func start(t *testing.T, h *lab.Host, example, flags string, more ...string) *lab.Process {
	t.Helper()
	return h.Start(lab.Build(t, "examples/"+example), append(strings.Fields(flags), more...)...)
}

// sees waits until p has printed each text, in any order. A * stands for anything
// within a line.
func sees(t *testing.T, p *lab.Process, texts ...string) {
	t.Helper()
	for _, text := range texts {
		re := regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(text), `\*`, ".*"))
		lab.Eventually(t, text, func() bool { return re.MatchString(p.Stdout()) })
	}
}

// pair returns two hosts on one link, at 192.0.2.1 and 192.0.2.2.
func pair(t *testing.T) (ours, theirs *lab.Host) {
	ours, theirs = lab.NewHost(t, "ours"), lab.NewHost(t, "theirs")
	lab.Wire(ours.Link("eth0", "192.0.2.1/24"), theirs.Link("eth0", "192.0.2.2/24"))
	return ours, theirs
}

func TestPeersResolveUs(t *testing.T) {
	t.Parallel()
	ours, theirs := pair(t)
	// Avahi shows whichever of A and AAAA it has first, even when it asks over IPv4.
	ours.Sh("echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6")
	ddc := start(t, ours, "ddc", "-host array -port 8010 -register pull -stay-listed -nqn "+nqn+"ddc -name", "svm1 port.a")
	cdc := start(t, ours, "cdc", "-host central -name central -nqn "+nqn+"cdc")
	start(t, ours, "ddc", "-host array -name rdma -port 4420 -transport roce")
	avahi := peer.StartAvahi(t, theirs, peer.AvahiConfig{NoIPv6: true})
	listed, central, pulled := avahi.Browse(base), avahi.Browse(cdcs), avahi.Browse(pulls)
	zeroconf := peer.ZeroconfBrowse(t, theirs, "192.0.2.2", base, baseUDP, cdcs, pulls)

	const avahiDDC = `=;eth0;IPv4;svm1\032port\.a;_nvme-disc._tcp;local;array.local;192.0.2.1;8010;"nqn=` + nqn + `ddc" "p=tcp"`
	const avahiCDC = `=;eth0;IPv4;central;_nvme-disc._tcp;local;central.local;192.0.2.1;8009;"nqn=` + nqn + `cdc" "p=tcp"`
	sees(t, listed, avahiDDC, avahiCDC)
	sees(t, central, avahiCDC)
	sees(t, pulled, avahiDDC)
	sees(t, avahi.Browse(baseUDP), `=;eth0;IPv4;rdma;_nvme-disc._udp;local;array.local;192.0.2.1;4420;"nqn=`+wellKnown+`" "p=roce"`)
	assert.NotContains(t, central.Stdout(), "svm1")
	assert.NotContains(t, pulled.Stdout(), "central")

	const zeroconfCDC = ";central;central.local.;192.0.2.1;8009;p=tcp nqn=" + nqn + "cdc"
	sees(t, zeroconf, "added;"+base+zeroconfCDC, "added;"+cdcs+zeroconfCDC, "added;"+baseUDP+";rdma;array.local.;192.0.2.1;4420;p=roce nqn="+wellKnown)

	// python-zeroconf takes the dot in a name for the end of a label, so it gets a plainer one.
	plain := start(t, ours, "ddc", "-host array -name plain -port 8011 -register pull -stay-listed -nqn "+nqn+"plain")
	const zeroconfDDC = ";plain;array.local.;192.0.2.1;8011;p=tcp nqn=" + nqn + "plain"
	sees(t, zeroconf, "added;"+base+zeroconfDDC, "added;"+pulls+zeroconfDDC)

	require.Equal(t, []int{0, 0, 0}, []int{ddc.Stop(), plain.Stop(), cdc.Stop()})
	sees(t, listed, `-;eth0;IPv4;svm1\032port\.a;`, "-;eth0;IPv4;central;")
	sees(t, central, "-;eth0;IPv4;central;")
	sees(t, pulled, "-;eth0;IPv4;svm1")
	sees(t, zeroconf, "removed;"+base+";central", "removed;"+cdcs+";central", "removed;"+pulls+";plain")
}

func TestWeResolvePeers(t *testing.T) {
	t.Parallel()
	ours, theirs := pair(t)
	watch := start(t, ours, "discover", "-watch -json")
	avahi := peer.StartAvahi(t, theirs, peer.AvahiConfig{})
	publishers := []*lab.Process{
		avahi.Publish(peer.Service{Instance: "SFSS é.1", Type: base, Subtypes: []string{"_cdc"}, Port: 8009, TXT: []string{"NQN=" + nqn + "CDC:1", "P=TCP"}}),
		avahi.Publish(peer.Service{Instance: "rdma", Type: baseUDP, Port: 4420, TXT: []string{"p=roce"}}),
		avahi.Publish(peer.Service{Instance: "escape\x1b[2J", Type: base, Port: 8009, TXT: []string{"p=tcp,nqn=target-1"}}),
		peer.ZeroconfPublish(t, theirs, "192.0.2.2", peer.Service{Instance: "python", Type: base, Subtypes: []string{"_ddcpull"}, Port: 8010, TXT: []string{"p=tcp"}}),
		peer.ZeroconfPublish(t, theirs, "192.0.2.2", peer.Service{Instance: "python-cdc", Type: base, Subtypes: []string{"_cdc"}, Port: 8011, TXT: []string{"p=tcp"}}),
	}
	avahi.Publish(peer.Service{Instance: "bird", Type: base, Port: 1, TXT: []string{"p=carrier-pigeon"}})
	sees(t, watch,
		`"instance":"SFSS é.1","role":"cdc","pull":false,"transport":"tcp","nqn":"`+nqn+`CDC:1","addrs":["192.0.2.2:8009","[fe80::*%eth0]:8009"],"interface":"eth0"}`,
		`"instance":"rdma","role":"ddc","pull":false,"transport":"roce","nqn":"`+wellKnown+`","addrs":["192.0.2.2:4420"`,
		`"instance":"escape\u001b[2J","role":"ddc","pull":false,"transport":"tcp","nqn":"target-1"`,
		`"instance":"python","role":"ddc","pull":true,"transport":"tcp","nqn":"`+wellKnown+`","addrs":["192.0.2.2:8010"]`,
		`"instance":"python-cdc","role":"cdc"`)
	watch.Expect(`unusable advertisement of "bird".*carrier-pigeon`)
	var table string
	lab.Eventually(t, "the escaped name in the table", func() bool {
		table += ours.Run(lab.Build(t, "examples/discover"))
		return strings.Contains(table, `escape\x1b[2J`)
	})

	sees(t, publishers[3], "published")
	sees(t, publishers[4], "published")
	for _, p := range publishers {
		p.Stop()
	}
	const removed = `{"event":"removed","instance":`
	sees(t, watch, removed+`"SFSS é.1"`, removed+`"rdma"`, removed+`"escape`, removed+`"python"`, removed+`"python-cdc"`)
	assert.Zero(t, watch.Stop())
	assert.NotContains(t, watch.Output()+table, "\x1b")
}

func TestNameClashWithAvahi(t *testing.T) {
	t.Parallel()
	service := peer.Service{Instance: "array", Type: base, Port: 8010, TXT: []string{"p=tcp"}}
	bothAreFound := func(t *testing.T, h *lab.Host, ourName, theirName string) {
		sees(t, start(t, h, "discover", "-watch -json"), `"instance":"`+ourName+`"*"addrs":["192.0.2.1:8009"`, `"instance":"`+theirName+`"*"addrs":["192.0.2.2:8010"`)
	}
	t.Run("Avahi first", func(t *testing.T) {
		t.Parallel()
		ours, theirs := pair(t)
		peer.StartAvahi(t, theirs, peer.AvahiConfig{HostName: "box"}).Publish(service).Expect("Established under name 'array'")
		start(t, ours, "ddc", "-name array -host box").Expect(`^advertising ddc "array \(2\)"`)
		bothAreFound(t, ours, "array (2)", "array")
	})
	t.Run("we first", func(t *testing.T) {
		t.Parallel()
		ours, theirs := pair(t)
		start(t, ours, "ddc", "-name array -host box").Expect(`^advertising ddc "array"`)
		peer.StartAvahi(t, theirs, peer.AvahiConfig{HostName: "box"}).Publish(service).Expect("Established under name 'array #2'")
		bothAreFound(t, ours, "array", "array #2")
	})
}

func TestIPv6Alone(t *testing.T) {
	t.Parallel()
	array, central, theirs := lab.NewHost(t, "array"), lab.NewHost(t, "central"), lab.NewHost(t, "theirs")
	lab.NewSwitch(t, array.Link("eth1"), central.Link("eth2"), theirs.Link("eth0")) // link-local addresses only
	start(t, central, "cdc", "-name central")
	start(t, array, "ddc", "-name pushed -register push -subsystem "+nqn+"vol1@[2001:db8::7]:4420")
	start(t, array, "ddc", "-name pulled -register pull -port 8010 -no-ddcpull -subsystem "+nqn+"vol2@[2001:db8::7]:4420")
	avahi := peer.StartAvahi(t, theirs, peer.AvahiConfig{NoIPv4: true, Services: []peer.Service{{Instance: "theirs", Type: base, Port: 8009, TXT: []string{"p=tcp"}}}})

	sees(t, avahi.Browse(cdcs), "=;eth0;IPv6;central;*;fe80::*;8009;")
	sees(t, start(t, array, "discover", "-watch -json"), `"instance":"theirs"*"addrs":["[fe80::*%eth1]:8009"]`)
	awaitLog(t, theirs, "central", "vol1", "vol2")
}

func TestSharesThePortWithAvahi(t *testing.T) {
	t.Parallel()
	ours, far := pair(t)
	early := start(t, ours, "ddc", "-name early")
	early.Expect("^advertising")
	avahi := peer.StartAvahi(t, ours, peer.AvahiConfig{Services: []peer.Service{{Instance: "daemon", Type: base, Port: 8011, TXT: []string{"p=tcp"}}}})
	start(t, ours, "cdc", "-name late -port 8010")

	sees(t, avahi.Browse(base), "=;eth0;IPv4;early;", "=;eth0;IPv4;late;", "=;eth0;IPv4;daemon;")
	for _, h := range []*lab.Host{ours, far} {
		sees(t, start(t, h, "discover", "-watch -json"), `"early","role":"ddc"`, `"late","role":"cdc"`, `"daemon","role":"ddc"`)
	}
	assert.NotContains(t, avahi.Output(), "conflict")
}

func TestDDCStopsAdvertisingForAvahisCDC(t *testing.T) {
	t.Parallel()
	array, a, b := lab.NewHost(t, "array"), lab.NewHost(t, "a"), lab.NewHost(t, "b")
	lab.Wire(array.Link("eth1", "192.0.2.7/24"), a.Link("eth0", "192.0.2.1/24"))
	lab.Wire(array.Link("eth2", "198.51.100.7/24"), b.Link("eth0", "198.51.100.1/24"))
	start(t, array, "ddc", "-name array -register pull")
	avahi := peer.StartAvahi(t, a, peer.AvahiConfig{NoIPv6: true})
	listed, pulled, onB := avahi.Browse(base), avahi.Browse(pulls), start(t, b, "discover", "-watch -json")
	listed.Expect(`^=;eth0;IPv4;array;.*;(192\.0\.2\.7|fe80::[0-9a-f:]+);`)
	sees(t, pulled, "=;eth0;IPv4;array;")
	sees(t, onB, `"addrs":["198.51.100.7:8009"`)

	cdc := avahi.Publish(peer.Service{Instance: "central", Type: base, Subtypes: []string{"_cdc"}, Port: 8009, TXT: []string{"p=tcp"}})
	listed.Expect("^-;eth0;IPv4;array;")
	cdc.Stop()
	listed.Expect(`^\+;eth0;IPv4;array;`)
	assert.NotContains(t, pulled.Stdout(), "-;")
	assert.NotContains(t, onB.Stdout(), "removed")
	assert.NotContains(t, onB.Stdout(), "192.0.2.7")
}
