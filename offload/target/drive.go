package target

import (
	"cmp"
	"reflect"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload"
)

// A Drive is an NVMe drive whose admin queue someone else runs, such as a
// softdrive.Drive or a vfio.Drive. Drives are told apart with ==, and must be
// safe for concurrent use.
//
// A target takes two queue pairs from each drive: one for the provider, and one
// of depth 2 for the commands that are not offloaded. It needs MapDMA on both.
// Their memory must stay mapped until their Stop.
type Drive interface {
	// Namespaces returns the identifiers of the drive's namespaces, in order.
	Namespaces() ([]uint32, error)
	// Volume describes one of the drive's namespaces.
	Volume(nsid uint32) (offload.Volume, error)
	// CreateQueue creates an empty I/O queue pair with rings of depth entries.
	CreateQueue(depth int) (offload.BackendConfig, error)
}

// survey numbers the namespaces of c.Drives, and fills in the sizes of c.SRQ that
// follow from them.
func (c *Config) survey(caps offload.Caps) ([]Namespace, error) {
	var list []Namespace
	maxIOSize := min(1<<20, caps.MaxIOSize)
	for i, d := range c.Drives {
		if d == nil || !reflect.ValueOf(d).Comparable() {
			return nil, errorf(syscall.EINVAL, "drive %d is nil or not comparable", i)
		}
		if slices.Contains(c.Drives[:i], d) { // a host would take one disk for two
			return nil, errorf(syscall.EINVAL, "drive %d is listed twice", i)
		}
		ids, err := d.Namespaces()
		if err != nil {
			return nil, errorf(err, "list the namespaces of drive %d", i)
		}
		for _, id := range ids {
			v, err := d.Volume(id)
			if err != nil {
				return nil, errorf(err, "drive %d", i)
			}
			c.SRQ.PageSize = cmp.Or(c.SRQ.PageSize, v.PageSize)
			maxIOSize = min(maxIOSize, cmp.Or(v.MaxIOSize, maxIOSize))
			list = append(list, Namespace{ID: uint32(len(list) + 1), Drive: d, DriveID: id})
		}
	}
	if len(list) > 0 {
		c.SRQ.MaxIOSize = cmp.Or(c.SRQ.MaxIOSize, maxIOSize)
	}
	return list, nil
}
