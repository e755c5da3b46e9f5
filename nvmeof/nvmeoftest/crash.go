package nvmeoftest

import "syscall"

// Crash cuts the machine's power until boot is called. Close its roles and nodes in between,
// when nobody hears their goodbyes, and start new ones after boot.
//
// To the others it is a [Fabric.Partition] of every link, after which their connections to
// it are reset, however short it was. The machine loses its subsystems, and its kernel's
// connections, mounts and keys. It keeps its links and addresses.
func (m *Machine) Crash() (boot func()) {
	f := m.fabric
	boot = f.Partition("", m)
	f.change(m, func() {
		for fl := range f.flows {
			for _, c := range fl.ends {
				if c.machine == m {
					c.fail(syscall.ECONNABORTED)
				}
			}
		}
		for _, other := range f.machines {
			for _, c := range other.kernel.controllers {
				if c.target == m {
					c.target = nil
				}
			}
		}
		k := &m.kernel
		for len(k.controllers) > 0 {
			k.remove(k.controllers[0])
		}
		m.subsystems, k.mounted, k.keys = nil, nil, nil
	})
	return boot
}
