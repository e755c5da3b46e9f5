// This file is copied into a module of its own, where it stands for a consumer's tests.
package product

import (
	"fmt"
	"io"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
)

const vol1, vol2 = "nqn.2026-01.org.example:vol1", "nqn.2026-01.org.example:vol2"

// A site is an array, a CDC and a server, each on two links.
type site struct {
	*testing.T
	multicast              bool
	array, manager, server *nvmeoftest.Machine
	store                  *boltstore.Store
	ddc                    *ddc.DDC
	cdc                    *cdc.CDC
	connector              *host.Connector
}

// run runs a test with the machines as their own browsers, and with real multicast DNS.
func run(t *testing.T, test func(*site)) {
	for name, multicast := range map[string]bool{"kit": false, "mdns": true} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var fabric nvmeoftest.Fabric
				s := &site{
					T: t, multicast: multicast,
					array:   fabric.AddMachine("array", "a=192.0.2.7", "b=198.51.100.7"),
					manager: fabric.AddMachine("manager", "a=192.0.2.1", "b=198.51.100.1"),
					server:  fabric.AddMachine("server", "a=192.0.2.9", "b=198.51.100.9"),
				}
				s.start()
				s.expect(time.Minute, "vol1 192.0.2.7 live", "vol1 198.51.100.7 live")
				test(s)
			})
		})
	}
}

// keep fails the test after an error, and otherwise closes c at its end.
func (s *site) keep(c io.Closer, err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { c.Close() })
}

func (s *site) advertise(m *nvmeoftest.Machine, r nvmeof.RegistrationMode) nvmeof.AdvertiseConfig {
	if !s.multicast {
		return nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{m}, Browsers: []dnssd.Browser{m}, Registration: r}
	}
	node, err := mdns.Listen(m.Context(s.Context()), mdns.Config{})
	s.keep(node, err)
	return nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Browsers: []dnssd.Browser{node}, Registration: r}
}

func exports(nqns ...fabrics.NQN) (all []ddc.Export) {
	for _, nqn := range nqns {
		entry := fabrics.Entry{NQN: nqn, Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("0.0.0.0:4420")}
		all = append(all, ddc.Export{Entry: entry, AnyHost: true})
	}
	return all
}

func (s *site) start() {
	var err error
	s.store, err = boltstore.Open(filepath.Join(s.TempDir(), "cdc.db"))
	s.keep(s.store, err)
	s.startCDC()

	s.array.SetSubsystems(nvmeoftest.Subsystem{NQN: vol1}, nvmeoftest.Subsystem{NQN: vol2})
	s.ddc, err = ddc.Start(s.array.Context(s.Context()), ddc.Config{Advertise: s.advertise(s.array, nvmeof.Push), Exports: exports(vol1)})
	s.keep(s.ddc, err)

	view, err := host.Start(s.server.Context(s.Context()), host.Config{Browsers: s.advertise(s.server, nvmeof.NoRegistration).Browsers})
	s.keep(view, err)
	s.connector, err = host.Connect(s.Context(), view, host.ConnectConfig{Allow: host.AllowNQNs(vol1, vol2), Prune: true})
	s.keep(s.connector, err)
}

func (s *site) startCDC() {
	var err error
	s.cdc, err = cdc.Start(s.manager.Context(s.Context()), cdc.Config{Advertise: s.advertise(s.manager, nvmeof.NoRegistration), Store: s.store})
	s.keep(s.cdc, err)
}

// expect checks the server's connections after some time, and that none was ever replaced.
func (s *site) expect(after time.Duration, want ...string) {
	s.Helper()
	time.Sleep(after)
	synctest.Wait()
	var got []string
	for _, c := range s.connector.Connections() {
		e := c.Path.Entry
		got = append(got, fmt.Sprint(string(e.NQN[len(e.NQN)-4:]), " ", e.Addr.Addr(), " ", c.State))
	}
	if !slices.Equal(got, want) {
		s.Fatalf("the connections are %q, not %q", got, want)
	}
	if stats := s.connector.Stats(); stats != (host.ConnectStats{Connects: uint64(len(want))}) {
		s.Fatalf("the connector has done %+v", stats)
	}
}

func TestCDCRestart(t *testing.T) {
	run(t, func(s *site) {
		s.cdc.Close()
		s.expect(10*time.Minute, "vol1 192.0.2.7 live", "vol1 198.51.100.7 live")
		if unadvertised := s.ddc.Stats().Yielded; len(unadvertised) > 0 {
			s.Errorf("without a CDC, the DDC is not advertised on %q", unadvertised)
		}

		s.startCDC()
		s.expect(10*time.Minute, "vol1 192.0.2.7 live", "vol1 198.51.100.7 live")
		if err := s.ddc.SetExports(exports(vol1, vol2)); err != nil {
			s.Fatal(err)
		}
		s.expect(time.Minute, "vol1 192.0.2.7 live", "vol1 198.51.100.7 live", "vol2 192.0.2.7 live", "vol2 198.51.100.7 live")
		if n := s.cdc.Stats().Entries; n != 4 {
			s.Errorf("the CDC has %d entries, not 4", n)
		}
	})
}

func TestLinkFailure(t *testing.T) {
	run(t, func(s *site) {
		s.array.SetCarrier("a", false)
		s.expect(time.Hour, "vol1 192.0.2.7 connecting", "vol1 198.51.100.7 live")
		s.array.SetCarrier("a", true)
		s.expect(time.Minute, "vol1 192.0.2.7 live", "vol1 198.51.100.7 live")
		if err := s.ddc.Health(); err != nil {
			s.Error(err)
		}
	})
}
