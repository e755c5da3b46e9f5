package target

import (
	"reflect"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload"
)

// A Drive is an NVMe drive whose admin queue someone else runs, such as a
// softdrive.Drive or a vfio.Drive. Drives are told apart with ==, and must be
// safe for concurrent use.
//
// A subsystem that is not idle takes two queue pairs from each of its drives: one
// for the provider, and one of depth 2 for the commands that are not offloaded. It
// needs MapDMA on both. Their memory must stay mapped until their Stop.
type Drive interface {
	// Namespaces returns the identifiers of the drive's namespaces, in order.
	Namespaces() ([]uint32, error)
	// Volume describes one of the drive's namespaces.
	Volume(nsid uint32) (offload.Volume, error)
	// CreateQueue creates an empty I/O queue pair with rings of depth entries.
	CreateQueue(depth int) (offload.BackendConfig, error)
}

// A DiscardingDrive says which of two optional commands a namespace takes. The
// drives of packages softdrive and vfio do. Hosts are told of a command if every
// namespace that the subsystem has at that moment takes it.
type DiscardingDrive interface {
	Drive
	// CanDiscard reports whether Dataset Management deallocates blocks.
	CanDiscard(nsid uint32) bool
	// CanWriteZeroes reports whether the namespace takes Write Zeroes.
	CanWriteZeroes(nsid uint32) bool
}

// listNamespaces numbers the namespaces of drives from 1, and describes each.
func listNamespaces(drives []Drive) (list []Namespace, volumes []offload.Volume, _ error) {
	for i, d := range drives {
		if d == nil || !reflect.ValueOf(d).Comparable() {
			return nil, nil, errorf(syscall.EINVAL, "drive %d is nil or not comparable", i)
		}
		if slices.Contains(drives[:i], d) { // a host would take one disk for two
			return nil, nil, errorf(syscall.EINVAL, "drive %d is listed twice", i)
		}
		ids, err := d.Namespaces()
		if err != nil {
			return nil, nil, errorf(err, "list the namespaces of drive %d", i)
		}
		for _, id := range ids {
			v, err := d.Volume(id)
			if err != nil {
				return nil, nil, errorf(err, "drive %d", i)
			}
			list, volumes = append(list, Namespace{ID: uint32(len(list) + 1), Drive: d, DriveID: id}), append(volumes, v)
		}
	}
	return list, volumes, nil
}
