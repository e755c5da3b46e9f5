// Package endpoint has what a DDC and a CDC share on their way onto the network:
// default names, listeners and the keys of entries.
package endpoint

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"strings"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Complete fills in the instance name, transport and port of c, checks it, and
// returns the unique NQN under which it connects and registers.
func Complete(c *nvmeof.Controller, listeners []net.Listener) (fabrics.NQN, error) {
	c.Transport = cmp.Or(c.Transport, fabrics.TCP)
	if len(listeners) > 0 {
		c.Port = cmp.Or(c.Port, AddrOf(listeners[0]).Port())
	}
	c.Port = cmp.Or(c.Port, fabrics.DiscoveryPort)
	if c.Instance == "" {
		name := identity.Hostname()
		c.Instance = strings.ToValidUTF8(name[:min(len(name), 50)], "") + "-" + c.Role.String()
		if c.Port != fabrics.DiscoveryPort {
			c.Instance += fmt.Sprint("-", c.Port) // two on one machine must not share an NQN
		}
	}
	if _, err := c.Service(); err != nil {
		return "", err
	}
	if c.NQN != "" && c.NQN != fabrics.DiscoveryNQN {
		return c.NQN, nil
	}
	// A controller for RDMA can have the name and port number of one for TCP.
	return fabrics.DeriveUUID(identity.Machine(), c.Role.String(), c.Transport.String(), c.Instance).NQN(), nil
}

// Logger returns l, or one that is silent.
func Logger(l *slog.Logger) *slog.Logger { return cmp.Or(l, slog.New(slog.DiscardHandler)) }
