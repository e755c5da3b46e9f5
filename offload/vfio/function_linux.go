package vfio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/offload"
)

// A device is a function as VFIO presents it.
type device struct {
	container, group, file *os.File
	registers, config      regionInfo
	ranges                 []extent

	irqs    []uint32 // the kinds of interrupt that are enabled
	events  []*os.File
	readers sync.WaitGroup
}

func openFunction(address string) (function, error) {
	dir := "/sys/bus/pci/devices/" + address
	group, err := groupOf(dir)
	if err != nil {
		return nil, err
	}
	resources, err := os.ReadFile(dir + "/resource")
	if err != nil {
		return nil, err
	}
	d := new(device)
	if err = d.attach(group); err == nil {
		err = d.open(address)
	}
	if err != nil {
		d.close()
		return nil, err
	}
	d.ranges = withoutBARs(d.ranges, string(resources))
	return d, nil
}

// attach gives an IOMMU group an address space of its own.
func (d *device) attach(group string) (err error) {
	if d.container, err = os.OpenFile("/dev/vfio/vfio", os.O_RDWR, 0); err != nil {
		return err
	}
	version, err := ioctlInt(d.container, getAPIVersion, 0)
	if ok, _ := ioctlInt(d.container, checkExtension, type1v2IOMMU); err != nil || version != apiVersion || ok == 0 {
		return fmt.Errorf("the kernel lacks VFIO's type 1 IOMMU; load vfio_iommu_type1: %w", errors.ErrUnsupported)
	}
	if d.group, err = os.OpenFile("/dev/vfio/"+group, os.O_RDWR, 0); errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("IOMMU group %s is open already: %w", group, err)
	} else if err != nil {
		return err
	}
	status := groupStatus{argsz: sizeOf[groupStatus]()}
	if _, err := ioctl(d.group, groupGetStatus, &status); err != nil {
		return fmt.Errorf("query IOMMU group %s: %w", group, err)
	}
	if status.flags&groupViable == 0 {
		return fmt.Errorf("another device of IOMMU group %s has a kernel driver; bind it to vfio-pci too: %w", group, unix.EBUSY)
	}
	fd := int32(d.container.Fd())
	if _, err := ioctl(d.group, groupSetContainer, &fd); err != nil {
		return fmt.Errorf("attach IOMMU group %s: %w", group, err)
	}
	if _, err := ioctlInt(d.container, setIOMMU, type1v2IOMMU); err != nil {
		return fmt.Errorf("set up the IOMMU, which must remap interrupts: %w", err)
	}
	info := make([]byte, 4096)
	binary.NativeEndian.PutUint32(info, uint32(len(info)))
	if _, err := ioctl(d.container, iommuGetInfo, &info[0]); err != nil {
		return fmt.Errorf("query the IOMMU: %w", err)
	}
	d.ranges = parseWindows(info)
	return nil
}

// parseWindows finds the valid addresses among the capabilities that follow a
// struct vfio_iommu_type1_info. A kernel before 5.4 gives none; no IOMMU has
// fewer than 39 address bits.
func parseWindows(info []byte) []extent {
	order := binary.NativeEndian
	for at := int(order.Uint32(info[16:])); at > 0 && at+16 <= len(info); at = int(order.Uint32(info[at+4:])) {
		if order.Uint16(info[at:]) != capIOVARange {
			continue
		}
		var windows []extent
		for n, b := order.Uint32(info[at+8:]), info[at+16:]; n > 0 && len(b) >= 16; n, b = n-1, b[16:] {
			windows = append(windows, extent{order.Uint64(b), min(order.Uint64(b[8:]), math.MaxUint64-1) + 1})
		}
		return windows
	}
	return []extent{{0, 1 << 39}}
}

// open opens the function and lets it use the bus.
func (d *device) open(address string) error {
	fd, err := ioctl(d.group, groupGetDeviceFD, &append([]byte(address), 0)[0])
	if err != nil {
		return fmt.Errorf("open the device: %w", err)
	}
	d.file = os.NewFile(uintptr(fd), address)
	if d.registers, err = d.region(0); err != nil {
		return err
	}
	if d.config, err = d.region(configRegion); err != nil {
		return err
	}
	const commandRegister, memorySpace, busMaster = 4, 1 << 1, 1 << 2
	var command [2]byte
	if _, err := d.file.ReadAt(command[:], int64(d.config.offset)+commandRegister); err != nil {
		return err
	}
	command[0] |= memorySpace | busMaster
	_, err = d.file.WriteAt(command[:], int64(d.config.offset)+commandRegister)
	return err
}

func (d *device) region(index int) (regionInfo, error) {
	r := regionInfo{argsz: sizeOf[regionInfo](), index: uint32(index)}
	if _, err := ioctl(d.file, deviceGetRegionInfo, &r); err != nil {
		return r, fmt.Errorf("query region %d: %w", index, err)
	}
	return r, nil
}

// read goes through the kernel, which turns the faults of a failing function
// into errors where a mapping would raise SIGBUS.
func (d *device) read(offset int) uint32 {
	var b [4]byte
	if _, err := d.file.ReadAt(b[:], int64(d.registers.offset)+int64(offset)); err != nil {
		return absent
	}
	return binary.LittleEndian.Uint32(b[:])
}

func (d *device) write(offset int, v uint32) {
	// A write that fails shows in the next read.
	_, _ = d.file.WriteAt(binary.LittleEndian.AppendUint32(nil, v), int64(d.registers.offset)+int64(offset))
}

func (d *device) mapBAR(bar int, offset int64, size int) (*offload.Memory, error) {
	r, err := d.region(bar)
	if err != nil {
		return nil, err
	}
	if r.flags&regionMmap == 0 || uint64(offset)+uint64(size) > r.size {
		return nil, fmt.Errorf("%d bytes at offset %d of BAR %d, which has %d, cannot be mapped: %w",
			size, offset, bar, r.size, errors.ErrUnsupported)
	}
	return offload.MapFile(d.file, int64(r.offset)+offset, size)
}

func (d *device) windows() []extent { return d.ranges }

func (d *device) mapDMA(b []byte, at extent) error {
	m := dmaMap{
		argsz: sizeOf[dmaMap](), flags: dmaReadWrite,
		vaddr: uint64(uintptr(unsafe.Pointer(&b[0]))), iova: at.start, size: at.size(),
	}
	switch _, err := ioctl(d.container, iommuMapDMA, &m); {
	case errors.Is(err, unix.ENOMEM):
		return fmt.Errorf("lock %d bytes for DMA; raise the limit on locked memory (ulimit -l): %w", m.size, err)
	case err != nil:
		return fmt.Errorf("map %d bytes for DMA: %w", m.size, err)
	}
	return nil
}

func (d *device) unmapDMA(at extent) error {
	u := dmaUnmap{argsz: sizeOf[dmaUnmap](), iova: at.start, size: at.size()}
	if _, err := ioctl(d.container, iommuUnmapDMA, &u); err != nil {
		return fmt.Errorf("unmap %d bytes from DMA: %w", at.size(), err)
	}
	return nil
}

func (d *device) interrupts(n int, signal func(int), fault func(error)) (int, error) {
	for index, err := range map[uint32]error{
		irqError:   fmt.Errorf("uncorrectable PCIe error: %w", unix.EIO),
		irqRequest: fmt.Errorf("the kernel wants the drive back: %w", unix.ENODEV),
	} {
		if _, err := d.listen(index, 1, func(int) { fault(err) }); err != nil {
			return 0, err
		}
	}
	return d.listen(irqMSIX, n, signal)
}

// listen enables up to n interrupts of one kind, and returns how many.
func (d *device) listen(index uint32, n int, handle func(int)) (int, error) {
	info := irqInfo{argsz: sizeOf[irqInfo](), index: index}
	if _, err := ioctl(d.file, deviceGetIRQInfo, &info); err != nil || info.count == 0 {
		return 0, nil // the function has none of this kind
	}
	n = min(n, int(info.count))
	set := []uint32{uint32(4 * (5 + n)), irqDataEventfd | irqTrigger, index, 0, uint32(n)} // struct vfio_irq_set
	for vector := range n {
		fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
		if err != nil {
			return 0, os.NewSyscallError("eventfd", err)
		}
		event := os.NewFile(uintptr(fd), "interrupt")
		set, d.events = append(set, uint32(fd)), append(d.events, event)
		d.readers.Go(func() {
			for count := make([]byte, 8); ; handle(vector) {
				if _, err := event.Read(count); err != nil {
					return
				}
			}
		})
	}
	switch available, err := ioctl(d.file, deviceSetIRQs, &set[0]); {
	case err != nil:
		return 0, fmt.Errorf("enable %d interrupts: %w", n, err)
	case available > 0: // the system is short of vectors, and enabled none
		return d.listen(index, min(available, n-1), handle)
	}
	d.irqs = append(d.irqs, index)
	return n, nil
}

func (d *device) reset() error {
	if _, err := ioctlInt(d.file, deviceReset, 0); err != nil {
		return fmt.Errorf("reset the PCI function: %w", err)
	}
	return nil
}

func (d *device) close() error {
	for _, index := range d.irqs {
		// A mapping may keep the function open, and its interrupts with it.
		_, _ = ioctl(d.file, deviceSetIRQs, &[5]uint32{4 * 5, irqDataNone | irqTrigger, index})
	}
	var errs []error
	for _, f := range append(d.events, d.file, d.group, d.container) {
		if f != nil {
			errs = append(errs, f.Close())
		}
	}
	d.readers.Wait()
	return errors.Join(errs...)
}
