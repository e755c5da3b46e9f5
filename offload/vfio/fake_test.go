package vfio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A fake is a drive with an admin queue only, which can go wrong in the ways
// that QEMU's cannot. That it is driven correctly otherwise is shown against
// QEMU, in internal/interop/target.
type fake struct {
	quit, done chan struct{}

	mu sync.Mutex
	faults
	regs     map[int]uint32
	mapped   map[extent][]byte
	doorbell []byte
	next     int // commands seen
	signal   func(int)
	fault    func(error)
	log      []string
}

type faults struct {
	mute      bool // completes no command
	refuse    bool // fails every command
	wedged    bool // ignores CC
	noReset   bool
	badResets int // that fail before one works
	gone      bool
	noMemory  bool
}

func newFake() *fake {
	caps := nvme.NewCAP(64, 2*time.Second)
	f := &fake{
		quit: make(chan struct{}), done: make(chan struct{}),
		regs:   map[int]uint32{regCAP: uint32(caps), regCAP + 4: uint32(caps >> 32)},
		mapped: make(map[extent][]byte),
	}
	go func() {
		defer close(f.done)
		for {
			select {
			case <-f.quit:
				return
			case <-time.After(50 * time.Millisecond):
				f.step()
			}
		}
	}()
	return f
}

// set changes what goes wrong, and starts a new log.
func (f *fake) set(faults faults) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.faults, f.log = faults, nil
}

func (f *fake) history() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log
}

func (f *fake) note(s string) {
	if len(f.log) == 0 || f.log[len(f.log)-1] != s {
		f.log = append(f.log, s)
	}
}

func (f *fake) memory(addr uint64) []byte {
	for e, b := range f.mapped {
		if e.start <= addr && addr < e.end {
			return b[addr-e.start:]
		}
	}
	panic(fmt.Sprintf("DMA to %#x, which is not mapped", addr))
}

func (f *fake) step() {
	f.mu.Lock()
	defer f.mu.Unlock()
	slot := f.next % adminDepth
	if f.mute || f.gone || f.regs[regCSTS]&1 == 0 {
		return
	}
	var bell [4]byte
	binary.NativeEndian.PutUint32(bell[:], atomic.LoadUint32((*uint32)(unsafe.Pointer(&f.doorbell[0]))))
	if int(bell[0]) == slot {
		return
	}
	base := func(reg int) []byte { return f.memory(uint64(f.regs[reg+4])<<32 | uint64(f.regs[reg])) }
	sqe := nvme.SQE(base(regASQ)[slot*nvme.SQESize:])
	status := nvme.StatusSuccess
	switch prp, _ := sqe.PRPs(); {
	case f.refuse:
		status = nvme.StatusInternal
	case sqe.Opcode() == nvme.OpIdentify:
		copy(f.memory(prp), (&nvme.Controller{Serial: "S\x1b1", MDTS: 5}).Marshal())
	case sqe.Opcode() == opDeleteSQ:
		f.note("delete SQ")
	case sqe.Opcode() == opDeleteCQ:
		f.note("delete CQ")
	}
	cqe := nvme.NewCQE(sqe.CID(), 0, 0, status, 7<<16|1) // 2 SQs and 8 CQs
	cqe.SetPhase(f.next/adminDepth%2 == 0)
	copy(base(regACQ)[slot*nvme.CQESize:], cqe[:])
	f.next++
}

func (f *fake) read(offset int) uint32 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.gone {
		return absent
	}
	return f.regs[offset]
}

func (f *fake) write(offset int, v uint32) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.regs[offset] = v
	if cc := nvme.CC(v); offset == regCC && !f.wedged && !f.gone {
		f.regs[regCSTS] = uint32(cc.Status())
		if cc.Shutdown() {
			f.note("shut down")
		} else if cc == 0 {
			f.note("disable")
		}
	}
}

func (f *fake) mapBAR(_ int, _ int64, size int) (*offload.Memory, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	m, err := offload.Alloc(size)
	if f.doorbell == nil {
		f.doorbell = m.Bytes()[size-8:]
	}
	return m, err
}

func (*fake) windows() []extent { return []extent{{0, 1 << 39}} }

func (f *fake) mapDMA(b []byte, at extent) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.noMemory {
		return errors.New("no memory")
	}
	f.mapped[at] = b
	return nil
}

func (f *fake) unmapDMA(at extent) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	select {
	case <-f.quit:
		return os.ErrClosed
	default:
	}
	delete(f.mapped, at)
	f.note("unmap")
	return nil
}

func (f *fake) interrupts(n int, signal func(int), fault func(error)) (int, error) {
	f.signal, f.fault = signal, fault
	return n, nil
}

func (f *fake) reset() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.badResets--; f.noReset || f.gone || f.badResets >= 0 {
		return errors.New("no reset")
	}
	f.regs[regCSTS] = 0
	f.note("reset")
	return nil
}

func (f *fake) close() error {
	close(f.quit)
	<-f.done
	f.note("close")
	return nil
}
