package vfio

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
)

// Registers (§3.1.4).
const (
	regCAP       = int(nvme.PropCAP)
	regCC        = int(nvme.PropCC)
	regCSTS      = int(nvme.PropCSTS)
	regAQA       = 0x24
	regASQ       = 0x28
	regACQ       = 0x30
	regCMBLOC    = 0x38
	regCMBSZ     = 0x3c
	regCMBMSC    = 0x50
	regCMBSTS    = 0x58
	regPMRMSCL   = 0xe14
	regDoorbells = 0x1000
)

const (
	capNVM = 1 << 37 // the NVM command set
	capPMR = 1 << 56
	capCMB = 1 << 57

	absent = 0xffff_ffff // any register of a function that is gone

	pageSize   = 4096 // CC.MPS is 0
	adminDepth = 32
)

var errAbsent = fmt.Errorf("the drive does not answer on the bus: %w", syscall.ENODEV)

// start initialises the controller (§3.5.1).
func (d *Drive) start(ctx context.Context) error {
	d.cap = nvme.CAP(d.fn.read(regCAP)) | nvme.CAP(d.fn.read(regCAP+4))<<32
	switch {
	case d.fn.read(regCSTS) == absent:
		return errAbsent
	case d.cap&capNVM == 0:
		return fmt.Errorf("the drive lacks the NVM command set: %w", errors.ErrUnsupported)
	case d.cap.MinPageSize() != pageSize:
		return fmt.Errorf("the drive's smallest page is %d bytes, not %d: %w", d.cap.MinPageSize(), pageSize, errors.ErrUnsupported)
	}
	if err := d.disable(ctx); err != nil {
		return err
	}
	d.hideMemory()
	vectors := d.cfg.MaxQueues + 1
	if d.cfg.Poll {
		vectors = 1 // for the admin queue, which cannot do without
	}
	var err error
	d.irq.vectors, err = d.fn.interrupts(vectors, d.irq.signal, d.fail)
	if err != nil {
		return err
	}
	if err := d.enable(ctx); err != nil {
		return err
	}

	data, err := d.identify(ctx, nvme.CNSController, 0)
	if err != nil {
		return err
	}
	id := nvme.ParseController(data)
	d.info.Serial, d.info.Model, d.info.Firmware = id.Serial, id.Model, id.Firmware
	d.oncs = id.ONCS
	d.info.MaxQueueDepth = d.cap.MaxQueueEntries()
	if id.MDTS != 0 {
		d.info.MaxIOSize = pageSize << min(id.MDTS, 18)
	}
	want := uint32(d.cfg.MaxQueues - 1)
	got, err := d.do(ctx, "set the number of queues", nvme.SetFeature(nvme.FeatureQueues, want<<16|want))
	d.info.MaxQueues = int(min(want, got&0xffff, got>>16)) + 1
	return err
}

// enable gives the controller its admin queue and starts it.
func (d *Drive) enable(ctx context.Context) error {
	r, err := d.allocRings(&d.adminGrant, 0, adminDepth)
	if err != nil {
		return err
	}
	if d.page, d.pageBus, err = d.alloc(&d.adminGrant, nvme.IdentifySize); err != nil {
		return err
	}
	d.admin = ring.Serial{
		SQ: r.sq.Bytes(), CQ: r.cq.Bytes(),
		SQDoorbell: r.sqDoorbell.Bytes(), CQDoorbell: r.cqDoorbell.Bytes(),
	}
	d.fn.write(regAQA, (adminDepth-1)<<16|(adminDepth-1))
	d.write64(regASQ, r.sqBus)
	d.write64(regACQ, r.cqBus)
	d.fn.write(regCC, uint32(nvme.CCEntrySizes))
	d.fn.write(regCC, uint32(nvme.CCEntrySizes|nvme.CCEnable))
	err = d.await(ctx, "become ready", d.cap.Timeout(), func(s nvme.CSTS) bool { return s.Ready() || s.Fatal() })
	if err == nil && nvme.CSTS(d.fn.read(regCSTS)).Fatal() {
		return fmt.Errorf("the drive reports a fatal error when enabled: %w", syscall.EIO)
	}
	return err
}

// disable resets the controller, which ends all commands and deletes all I/O
// queues (§3.7.2).
func (d *Drive) disable(ctx context.Context) error {
	d.fn.write(regCC, 0)
	return d.await(ctx, "stop", d.cap.Timeout(), func(s nvme.CSTS) bool { return !s.Ready() })
}

// halt makes sure that the controller runs no command, whatever state it is
// in. The drive is of no more use afterwards.
func (d *Drive) halt() error {
	if d.halted {
		return nil
	}
	if d.closed {
		return errors.New("the drive was closed without having stopped")
	}
	if err := d.disable(context.Background()); err != nil {
		// A function that has left the bus cannot be reset, and need not be.
		if resetErr := d.fn.reset(); resetErr != nil && !errors.Is(err, errAbsent) {
			return fmt.Errorf("%w; %w", err, resetErr)
		}
	}
	d.halted = true
	return nil
}

// shutdown has the controller prepare for losing power (§3.6.1).
func (d *Drive) shutdown() error {
	if d.broken != nil {
		return fmt.Errorf("no clean shutdown: %w", d.broken)
	}
	d.fn.write(regCC, uint32(nvme.CCEntrySizes|nvme.CCEnable|nvme.CCShutdown))
	return d.await(context.Background(), "shut down", d.cfg.Timeout, nvme.CSTS.ShutdownDone)
}

// await polls the controller's status until it is done.
func (d *Drive) await(ctx context.Context, what string, limit time.Duration, done func(nvme.CSTS) bool) error {
	limit = max(limit, time.Second)
	for deadline := time.Now().Add(limit); ; {
		late := time.Now().After(deadline)
		switch status := d.fn.read(regCSTS); {
		case status == absent:
			return errAbsent
		case done(nvme.CSTS(status)):
			return nil
		case late:
			return fmt.Errorf("the drive did not %s within %v (CSTS %#x): %w", what, limit, status, os.ErrDeadlineExceeded)
		}
		if err := wait.Sleep(ctx, time.Millisecond); err != nil {
			return err
		}
	}
}

// do runs an admin command and returns dword 0 of its completion. If there is
// no completion, the drive has failed.
func (d *Drive) do(ctx context.Context, what string, sqe nvme.SQE) (uint32, error) {
	if d.broken != nil {
		return 0, fmt.Errorf("%s: %w", what, d.broken)
	}
	var cqe nvme.CQE
	err := errAbsent
	if d.fn.read(regCSTS) != absent {
		ctx, cancel := context.WithTimeoutCause(ctx, d.cfg.Timeout, os.ErrDeadlineExceeded)
		defer cancel()
		cqe, err = d.admin.Do(ctx, sqe)
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", what, err)
		d.abandon(err)
		return 0, err
	}
	if status := cqe.Status(); !status.OK() {
		return 0, fmt.Errorf("%s: %w", what, status)
	}
	return uint32(cqe.Result()), nil
}

// abandon gives up on the admin queue, and so on the drive.
func (d *Drive) abandon(err error) {
	if d.broken == nil {
		d.broken = err
		d.fail(err)
	}
}

// fail tells every back end that the drive is lost. It takes no lock of d.
func (d *Drive) fail(err error) {
	if d.irq.fail(err) {
		d.log.Error("drive failed", "error", err)
	}
}

func (d *Drive) write64(offset int, v uint64) {
	d.fn.write(offset, uint32(v))
	d.fn.write(offset+4, uint32(v>>32))
}

// rings is the memory of a queue pair.
type rings struct {
	sq, cq                 offload.Span
	sqBus, cqBus           uint64
	sqDoorbell, cqDoorbell offload.Span
}

// allocRings maps the doorbells anew for each pair, so that they stay mapped
// for as long as the pair's user may write them, whatever becomes of the drive.
func (d *Drive) allocRings(g *grant, id, depth int) (r rings, err error) {
	if r.sq, r.sqBus, err = d.alloc(g, depth*nvme.SQESize); err != nil {
		return r, err
	}
	if r.cq, r.cqBus, err = d.alloc(g, depth*nvme.CQESize); err != nil {
		return r, err
	}
	stride := d.cap.DoorbellStride()
	offset := regDoorbells + 2*id*stride
	lead := offset % os.Getpagesize()
	m, err := d.fn.mapBAR(0, int64(offset-lead), lead+stride+4)
	if err != nil {
		return r, err
	}
	g.owned = append(g.owned, m)
	r.sqDoorbell, r.cqDoorbell = m.Span(lead, 4), m.Span(lead+stride, 4)
	return r, nil
}
