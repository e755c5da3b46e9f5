package nvmeoftest

import (
	"fmt"
	"maps"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// disks are the block devices that the paths to one subsystem share. They are named
// after its first controller.
type disks struct {
	instance int
	byID     map[uint32]*disk
}

// A disk is a namespace that the kernel has accepted.
type disk struct {
	uuid, nguid fabrics.UUID
	device      string
	visible     bool // some path has been accessible, so the device exists
}

// of returns the disk that has all the identifiers of ns, or nil.
func (ds *disks) of(ns Namespace) *disk {
	if d := ds.byID[ns.ID]; d != nil && d.uuid == ns.UUID && d.nguid == ns.NGUID {
		return d
	}
	return nil
}

// scan brings the disks and each controller's Namespaces up to date with what the targets
// last showed.
func (k *kernel) scan() {
	names, uuids, nguids := make(map[string]bool), make(map[fabrics.UUID]bool), make(map[fabrics.UUID]bool)
	kept := make(map[*disk]bool)
	keep := func(d *disk) {
		kept[d], names[d.device] = true, true
		uuids[d.uuid], nguids[d.nguid] = d.uuid != fabrics.UUID{}, d.nguid != fabrics.UUID{}
	}
	for _, device := range k.mounted {
		names[*device] = true
	}
	for _, c := range k.controllers {
		for _, ns := range c.shown {
			if d := c.disks.of(ns); d != nil {
				keep(d)
			}
		}
	}
	for _, c := range k.controllers {
		maps.DeleteFunc(c.disks.byID, func(_ uint32, d *disk) bool { return !kept[d] })
		number := 0
		for _, ns := range c.shown {
			if c.disks.byID[ns.ID] == nil && !uuids[ns.UUID] && !nguids[ns.NGUID] {
				d := &disk{uuid: ns.UUID, nguid: ns.NGUID}
				for d.device == "" || names[d.device] {
					number++
					d.device = fmt.Sprintf("/dev/nvme%dn%d", c.disks.instance, number)
				}
				c.disks.byID[ns.ID] = d
				keep(d)
			}
			if d := c.disks.of(ns); d != nil && ns.ANA.Accessible() {
				d.visible = true
			}
		}
	}
	for _, c := range k.controllers {
		c.list()
	}
}

// list gives c the namespaces that have a disk.
func (c *controller) list() {
	c.Namespaces = nil
	for _, ns := range c.shown {
		if d := c.disks.of(ns); d != nil {
			listed := system.Namespace{ID: ns.ID, UUID: ns.UUID, NGUID: ns.NGUID, Size: ns.Size, ANA: ns.ANA}
			if d.visible {
				listed.Device = d.device
			}
			c.Namespaces = append(c.Namespaces, listed)
		}
	}
}
