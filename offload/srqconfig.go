package offload

import (
	"cmp"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// SRQConfig describes an [SRQ]. Sizes are in bytes. A zero field takes its
// default, brought within the device's [Caps].
type SRQConfig struct {
	_ [0]func() // not comparable, so that it can gain any field

	// Ops is one of Caps.Ops. The default is the largest.
	Ops Ops
	// MaxNamespaces limits the maps. The default is Caps.MaxNamespaces.
	MaxNamespaces int
	// PageSize is the memory page size of the drives (CC.MPS): a power of two
	// from 4 KiB, the default, to 1 MiB.
	PageSize int
	// CapsuleSize is the largest command capsule (IOCCSZ), a multiple of 16.
	// The default has room for the command, DataOffset and 4 KiB of data.
	CapsuleSize int
	// DataOffset is the gap between a command and its data in an I/O queue's
	// capsule (ICDOFF), a multiple of 16.
	DataOffset int
	// MaxIOSize is the largest offloaded transfer (MDTS), a multiple of
	// PageSize that every drive must accept. The default is 1 MiB.
	MaxIOSize int
	// QueueDepth is the number of entries in each ring of every back end. The
	// default is 128.
	QueueDepth int
	// MaxQPs limits the queue pairs, and so sizes the completion queue, which
	// needs 128 entries for each. The default is 128.
	MaxQPs int //nolint:revive // queue pairs, not queries a second
	// Staging is the memory through which data passes. It starts at a multiple
	// of PageSize, holds at least MaxIOSize, and belongs to the SRQ until that
	// is closed. If nil, the SRQ allocates 32 times MaxIOSize, up to 128 MiB.
	// Memory from [MapFile] serves one drive only: see [BackendConfig.CMB].
	//
	// A transfer needs contiguous staging, and back ends do not queue for it. With
	// little more than MaxIOSize, a busy back end can keep another's large command
	// waiting.
	Staging *Region
}

// resolve fills in the defaults and checks the result against caps.
func (c SRQConfig) resolve(caps Caps) (SRQConfig, error) {
	c.Ops = cmp.Or(c.Ops, slices.Max(caps.Ops))
	c.MaxNamespaces = cmp.Or(c.MaxNamespaces, caps.MaxNamespaces)
	c.PageSize = cmp.Or(c.PageSize, minPageSize)
	c.CapsuleSize = cmp.Or(c.CapsuleSize,
		min(max(nvme.SQESize+c.DataOffset+defaultCapsuleData, caps.MinCapsuleSize), caps.MaxCapsuleSize))
	c.MaxIOSize = cmp.Or(c.MaxIOSize, min(1<<20, caps.MaxIOSize&^(c.PageSize-1)))
	c.QueueDepth = cmp.Or(c.QueueDepth, min(max(128, caps.MinQueueDepth), caps.MaxQueueDepth))
	c.MaxQPs = cmp.Or(c.MaxQPs, 128)

	if !slices.Contains(caps.Ops, c.Ops) {
		return c, errorf(syscall.EINVAL, "Ops is %v, not one of %v", c.Ops, caps.Ops)
	}
	if c.PageSize&(c.PageSize-1) != 0 {
		return c, errorf(syscall.EINVAL, "PageSize is %d, not a power of two", c.PageSize)
	}
	err := checkLimits(
		limit{"MaxNamespaces", c.MaxNamespaces, 1, caps.MaxNamespaces, 1},
		limit{"PageSize", c.PageSize, minPageSize, maxPageSize, 1},
		limit{"DataOffset", c.DataOffset, 0, caps.MaxDataOffset, capsuleUnit},
		limit{"CapsuleSize", c.CapsuleSize, max(caps.MinCapsuleSize, nvme.SQESize+c.DataOffset), caps.MaxCapsuleSize, capsuleUnit},
		limit{"MaxIOSize", c.MaxIOSize, c.PageSize, caps.MaxIOSize, c.PageSize},
		limit{"QueueDepth", c.QueueDepth, caps.MinQueueDepth, caps.MaxQueueDepth, 1},
		limit{"MaxQPs", c.MaxQPs, 1, maxQueuePairs, 1},
	)
	if err != nil || c.Staging == nil {
		return c, err
	}
	span := c.Staging.span
	if least := max(c.MaxIOSize, caps.MinStagingSize); span.Len < least {
		return c, errorf(syscall.EINVAL, "Staging has %d bytes, and needs at least %d", span.Len, least)
	}
	return c, span.check("Staging", c.PageSize)
}
