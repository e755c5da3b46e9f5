package vfio

import (
	"context"
	"errors"
	"fmt"
	"math"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

// Namespaces returns the identifiers of the drive's active namespaces, in
// order: the first 1024, if there are more.
func (d *Drive) Namespaces() ([]uint32, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	data, err := d.identify(context.Background(), nvme.CNSActiveNamespaces, 0)
	if err != nil {
		return nil, d.wrap(err)
	}
	return nvme.ParseNamespaceList(data), nil
}

// Volume describes a namespace. It returns [syscall.ENOENT] if there is none,
// and [errors.ErrUnsupported] if it is formatted with metadata, for which the
// offload model has no place. The Identity is made of the drive's model and
// serial number and the namespace's identifiers.
func (d *Drive) Volume(nsid uint32) (offload.Volume, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var ns nvme.Namespace
	if nsid != 0 && nsid != nvme.AllNamespaces {
		data, err := d.identify(context.Background(), nvme.CNSNamespace, nsid)
		if err == nil {
			ns = nvme.ParseNamespace(data)
		} else if !errors.Is(err, nvme.StatusInvalidNamespace) {
			return offload.Volume{}, d.wrap(err)
		}
	}
	switch {
	case ns.Blocks == 0:
		return offload.Volume{}, d.wrap(fmt.Errorf("no namespace %d: %w", nsid, syscall.ENOENT))
	case ns.MetadataSize != 0:
		return offload.Volume{}, d.wrap(fmt.Errorf("namespace %d has %d bytes of metadata a block; format it without: %w",
			nsid, ns.MetadataSize, errors.ErrUnsupported))
	case ns.BlockSize == 0 || ns.Blocks > math.MaxInt64/uint64(ns.BlockSize):
		return offload.Volume{}, d.wrap(fmt.Errorf("namespace %d claims %d blocks of %d bytes: %w",
			nsid, ns.Blocks, ns.BlockSize, errors.ErrUnsupported))
	}
	return offload.Volume{
		Size:      int64(ns.Blocks) * int64(ns.BlockSize),
		BlockSize: ns.BlockSize,
		PageSize:  pageSize,
		MaxIOSize: d.info.MaxIOSize,
		Identity:  fmt.Sprintf("%q %q %d %x %x", d.info.Model, d.info.Serial, nsid, ns.NGUID, ns.EUI64),
	}, nil
}

// CanDiscard reports whether the drive has the Dataset Management command. The
// answer is the same for all its namespaces.
func (d *Drive) CanDiscard(uint32) bool { return d.oncs&nvme.ONCSDatasetManagement != 0 }

// CanWriteZeroes reports whether the drive has the Write Zeroes command. The
// answer is the same for all its namespaces.
func (d *Drive) CanWriteZeroes(uint32) bool { return d.oncs&nvme.ONCSWriteZeroes != 0 }

// identify returns a data structure, which is valid until the next command.
func (d *Drive) identify(ctx context.Context, cns nvme.CNS, nsid uint32) (*[nvme.IdentifySize]byte, error) {
	if err := d.usable(); err != nil {
		return nil, err
	}
	sqe := nvme.Identify(cns, nsid)
	sqe.SetPRPs(d.pageBus, 0)
	_, err := d.do(ctx, "identify", sqe)
	return (*[nvme.IdentifySize]byte)(d.page.Bytes()), err
}
