package vfio

import (
	"errors"
	"fmt"
	"os"

	"github.com/nvmfkit/nvmfkit/offload"
)

const (
	cmbRegisters = 1 << 0 // CMBMSC.CRE
	cmbEnable    = 1 << 1 // CMBMSC.CMSE
	cmbInvalid   = 1 << 0 // CMBSTS.CBAI
	cmbData      = 3 << 3 // CMBSZ.RDS and WDS

	maxCMB = 1 << 30
)

// CMB returns the drive's controller memory buffer, or its first GiB. Register
// it with [offload.Device.Register] and make the region an SRQ's staging
// buffer, and data passes between the RDMA device and the drive without
// touching host memory. The memory belongs to the drive: do not close it.
//
// Such an SRQ takes only queues of this drive, created after the call to CMB.
// Close, and a fence that has to disable the drive, leave the buffer's contents
// undefined, so no other drive's data may pass through it. A read that the drive
// has completed but the adapter has not yet sent is exposed in the same way, so
// close the target before the drive.
//
// CMB returns [errors.ErrUnsupported], with the reason, if the drive has no
// buffer that holds the data of both reads and writes, or is older than NVMe
// 1.4, which first let the host choose the buffer's address. Register returns
// the same error on an RDMA device that cannot address PCI memory, such as soft
// RoCE, whose kernel driver cannot pin it. Staging here has run only with QEMU's
// drive (cmb_size_mb=4) and the fabric in memory.
func (d *Drive) CMB() (offload.Span, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.usable()
	if err == nil && d.cmb.Memory == nil {
		err = d.enableCMB()
	}
	if err != nil {
		return offload.Span{}, d.wrap(err)
	}
	return d.cmb, nil
}

// hideMemory takes the drive's own memory out of the address space. No reset of
// the controller or the function does that (§3.1.4.16), and at the addresses that
// its last user chose, the drive would use that memory in place of ours.
func (d *Drive) hideMemory() {
	if d.cap&capCMB != 0 {
		d.fn.write(regCMBMSC, 0)
	}
	if d.cap&capPMR != 0 {
		d.fn.write(regPMRMSCL, 0)
	}
}

func (d *Drive) enableCMB() error {
	if d.cap&capCMB == 0 {
		return fmt.Errorf("the drive has no controller memory buffer with an address that the host can set: %w", errors.ErrUnsupported)
	}
	d.fn.write(regCMBMSC, cmbRegisters)
	location, sizes := d.fn.read(regCMBLOC), d.fn.read(regCMBSZ)
	if sizes == absent {
		return errAbsent
	}
	if sizes&cmbData != cmbData || sizes>>12 == 0 || sizes>>8&0xf > 6 {
		return fmt.Errorf("the controller memory buffer cannot hold the data of reads and writes (CMBSZ %#x): %w", sizes, errors.ErrUnsupported)
	}
	unit := uint64(4096) << (4 * (sizes >> 8 & 0xf))
	size := uint64(sizes>>12) * unit
	m, err := d.fn.mapBAR(int(location&7), int64(uint64(location>>12)*unit), int(min(size, maxCMB)))
	if err != nil {
		return err
	}

	// The drive takes these addresses for its buffer, so no DMA may have them.
	at, err := d.space.take(size, max(unit, uint64(os.Getpagesize())))
	if err != nil {
		m.Close()
		return err
	}
	d.fn.write(regCMBMSC+4, uint32(at.start>>32))
	d.fn.write(regCMBMSC, uint32(at.start)|cmbRegisters|cmbEnable)
	if d.fn.read(regCMBSTS)&cmbInvalid != 0 {
		d.fn.write(regCMBMSC, cmbRegisters)
		d.space.free(at)
		m.Close()
		return fmt.Errorf("the drive refuses address %#x for its memory buffer: %w", at.start, errors.ErrUnsupported)
	}
	d.cmb, d.cmbAddress = m.Span(0, len(m.Bytes())), at.start
	return nil
}
