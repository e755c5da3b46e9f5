// Package endpoint has what a DDC and a CDC share on their way onto the network:
// checks, default names, listeners and the keys of entries.
package endpoint

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// Complete fills in the instance name, transport and port of c, checks it, and
// returns the unique NQN under which it connects and registers.
func Complete(sys system.System, c *nvmeof.Controller, listeners []net.Listener) (fabrics.NQN, error) {
	c.Transport = cmp.Or(c.Transport, fabrics.TCP)
	if len(listeners) > 0 {
		c.Port = cmp.Or(c.Port, AddrOf(listeners[0]).Port())
	}
	c.Port = cmp.Or(c.Port, fabrics.DiscoveryPort)
	if c.Instance == "" {
		name := sys.Hostname()
		c.Instance = strings.ToValidUTF8(name[:min(len(name), 50)], "") + "-" + c.Role.String()
		if c.Port != fabrics.DiscoveryPort {
			c.Instance += fmt.Sprint("-", c.Port) // two on one machine must not share an NQN
		}
	}
	if _, err := c.Service(); err != nil {
		return "", fmt.Errorf("in %s: %w", blame(*c), err)
	}
	if c.NQN != "" && c.NQN != fabrics.DiscoveryNQN {
		return c.NQN, nil
	}
	// A controller for RDMA can have the name and port number of one for TCP.
	return fabrics.DeriveUUID(sys.ID(), c.Role.String(), c.Transport.String(), c.Instance).NQN(), nil
}

// Logger returns l, or one that is silent.
func Logger(l *slog.Logger) *slog.Logger { return cmp.Or(l, slog.New(slog.DiscardHandler)) }

// blame names the field for which c is refused: the first that spoils a good
// controller.
func blame(c nvmeof.Controller) string {
	good := nvmeof.Controller{Instance: "good", Port: fabrics.DiscoveryPort}
	for _, field := range []struct {
		name string
		set  func()
	}{
		{"Instance", func() { good.Instance = c.Instance }},
		{"Transport", func() { good.Transport = c.Transport }},
		{"NQN", func() { good.NQN = c.NQN }},
		{"Domain", func() { good.Domain = c.Domain }},
		{"Host", func() { good.Host = c.Host }},
		{"Addrs", func() { good.Addrs = c.Addrs }},
		{"TXT", func() { good.TXT = c.TXT }},
	} {
		field.set()
		if _, err := good.Service(); err != nil {
			return "Controller." + field.name
		}
	}
	return "Controller"
}

// Check refuses, by name, the settings that would otherwise fail only once the
// controller is listening.
func Check(sys system.System, ad nvmeof.AdvertiseConfig, listeners []net.Listener) error {
	var fault string
	switch {
	case ad.Registration > nvmeof.Pull:
		fault = fmt.Sprintf("Advertise.Registration (%d) must be none, push or pull", ad.Registration)
	case slices.Contains(ad.Publishers, nil):
		fault = "Advertise.Publishers must not hold a nil publisher"
	case slices.Contains(ad.Browsers, nil):
		fault = "Advertise.Browsers must not hold a nil browser"
	case slices.Contains(listeners, nil):
		fault = "Listeners must not hold nil"
	default:
		return cmp.Or(system.CheckParts(sys, ad.Publishers), system.CheckParts(sys, ad.Browsers))
	}
	return fmt.Errorf("%w configuration: %s", fabrics.ErrInvalid, fault)
}
