package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// kernelIn returns the kernel of the machine that ctx belongs to.
func kernelIn(ctx context.Context) kernel {
	if k, ok := system.From(ctx).(system.Kernel); ok {
		return simulated{k}
	}
	return systemKernel()
}

// hostIn returns h, or if that is zero on a simulated machine, the machine's identity.
func hostIn(ctx context.Context, h fabrics.Host) fabrics.Host {
	if k, ok := system.From(ctx).(system.Kernel); ok && h == (fabrics.Host{}) {
		return derive(fabrics.Host{ID: fabrics.DeriveUUID(k.ID(), "host")})
	}
	return h
}

// simulated is the kernel of a machine of package nvmeoftest.
type simulated struct{ system.Kernel }

func (simulated) check() error             { return nil }
func (simulated) checkAuth() error         { return nil }
func (simulated) autoconnectRules() string { return "" }
func (simulated) daemons() []string        { return nil }

func (k simulated) addKey(psk fabrics.PSK, _ int) (int, error) { return k.AddKey(psk), nil }
func (k simulated) idle(devices ...string) error               { return k.Idle(devices...) }
func (k simulated) disconnect(c kernelController) error        { return k.set(c, "delete_controller", "1") }

func (k simulated) set(c kernelController, attr, value string) error {
	return k.Set(c.serial, attr, value)
}

func (k simulated) connect(_ fabrics.Transport, options string) (string, error) {
	return k.Connect(options)
}

func (k simulated) tryLock(nqn fabrics.NQN) (func(), error) { return k.TryLock(nqn) }

func (k simulated) controllers() ([]kernelController, error) { return k.subsystem("") }

func (k simulated) subsystem(nqn fabrics.NQN) (all []kernelController, _ error) {
	for _, s := range k.Controllers() {
		if nqn != "" && s.NQN != nqn {
			continue
		}
		c := kernelController{
			name: s.Name, serial: s.Serial, path: place{s.NQN, endpointOf(s.Transport, s.Addr)}, host: s.Host,
			local: s.Local, link: s.Link, state: string(Connecting), owner: owner, lossTimeout: s.LossTimeout,
			hostSecret: Secret(s.HostSecret), controllerSecret: Secret(s.ControllerSecret),
		}
		if s.Live {
			c.state, c.source, c.tls = string(Live), s.Source, s.TLS
		}
		for _, ns := range s.Namespaces {
			c.namespaces = append(c.namespaces, Namespace{ns.ID, ns.UUID, ns.NGUID, ns.Size, ns.ANA, ns.Device})
			if ns.Device != "" {
				c.disks = append(c.disks, ns.Device)
			}
		}
		slices.Sort(c.disks)
		c.devices = c.disks
		all = append(all, c)
	}
	return all, nil
}

func (k simulated) open(name string) (adminQueue, error) { return simulatedQueue{k, name}, nil }

// A simulatedQueue identifies namespaces, whose sizes the simulation keeps current.
type simulatedQueue struct {
	kernel system.Kernel
	name   string
}

func (q simulatedQueue) read(cmd nvme.SQE, buf []byte) error {
	for _, c := range q.kernel.Controllers() {
		for _, ns := range c.Namespaces {
			if c.Name == q.name && cmd.Opcode() == nvme.OpIdentify && cmd.CNS() == nvme.CNSNamespace && cmd.NSID() == ns.ID {
				id := nvme.Namespace{Blocks: uint64(ns.Size / 512), BlockSize: 512}
				copy(buf, id.Marshal())
				return nil
			}
		}
	}
	return fmt.Errorf("%s does not know this command or namespace: %w", q.name, errors.ErrUnsupported)
}

func (simulatedQueue) wait(ctx context.Context, d time.Duration) error { return wait.Sleep(ctx, d) }
func (simulatedQueue) close()                                          {}
