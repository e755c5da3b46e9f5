//go:build interop && linux

package multicast

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/mdns"
)

func TestMain(m *testing.M) { lab.Main(m, map[string]lab.Program{"node": runNode}) }

var demo = dnssd.Type{Name: "demo"}

// runNode publishes the instance args[0], on the links args[1:] or on all, and
// prints what it finds and how many services that makes.
func runNode(ctx context.Context, args []string) error {
	node, err := mdns.Listen(ctx, mdns.Config{Host: args[0], Links: args[1:], AllowMissingLinks: true})
	if err != nil {
		return err
	}
	defer node.Close()
	if _, err := node.Publish(ctx, dnssd.Service{Instance: args[0], Type: demo, Port: 80}); err != nil {
		return err
	}
	fmt.Println("listening")
	count := 0
	for ev, err := range node.Browse(ctx, dnssd.Query{Types: []dnssd.Type{demo}}) {
		if err != nil {
			return err
		}
		count += map[dnssd.EventKind]int{dnssd.Added: 1, dnssd.Removed: -1}[ev.Kind]
		fmt.Printf("%v %s %s %v total=%d\n", ev.Kind, ev.Service.Instance, ev.Link, ev.Service.Addrs, count)
	}
	return nil
}

// startNode starts runNode and waits until it listens.
func startNode(h *lab.Host, args ...string) *lab.Process {
	p := h.Go("node", args...)
	p.Expect("^listening")
	return p
}

func stop(t *testing.T, p *lab.Process) { require.Zero(t, p.Stop(), p.Output()) }
