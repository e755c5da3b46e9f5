package nvmet

import (
	"net/netip"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// OffloadStatus says what the adapter is doing for a subsystem.
type OffloadStatus struct {
	Enabled   bool // offload was asked for
	Published bool // the subsystem is on a port

	// Active says that the adapter serves every namespace, and that there is
	// one. It is false while no host is connected. If it stays false with a
	// host connected, the driver could not set up a drive, and has said why
	// only in the kernel log.
	Active bool

	// UnknownNamespace counts commands for namespaces that do not exist.
	UnknownNamespace uint64

	Namespaces []NamespaceStatus
}

// NamespaceStatus says what the adapter is doing for a namespace.
type NamespaceStatus struct {
	ID uint32

	// Active says that the namespace has a back end. Drivers before 5.4 do not
	// list those; with them it says that a command has been offloaded.
	Active bool

	Counters Counters // summed over the back ends
	Backends []Backend
}

// A Backend is one queue of a drive that the adapter has taken over.
type Backend struct {
	Addr     netip.AddrPort // the port that it serves
	Counters Counters

	// These are zero if the firmware does not report them.
	ReadLatency  time.Duration // of the last read
	WriteLatency time.Duration // of the last write
	QueueDepth   uint64        // commands in flight
}

// Counters count offloaded work. The count of each back end wraps at 2^32. It starts again
// from zero after the last host has disconnected.
type Counters struct {
	Reads, ReadBlocks     uint64
	Writes, WrittenBlocks uint64
	InlineWrites          uint64
	Flushes               uint64
	Errors, BackendErrors uint64
}

// counterFiles are in the order of the columns of a back end's stat file.
var counterFiles = [...]string{
	"offload_read_cmds", "offload_read_blocks", "offload_write_cmds", "offload_write_blocks",
	"offload_write_inline_cmds", "offload_flush_cmds", "offload_error_cmds", "offload_backend_error_cmds",
}

func counters(n []uint64) Counters { return Counters{n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7]} }

// count parses a number. The driver writes -1 for a counter that does not apply.
func count(s string) uint64 {
	n, _ := strconv.ParseUint(s, 0, 64)
	return n
}

// OffloadStatus reads the offload state of any subsystem. Without NVIDIA's
// drivers it returns the error of [Target.CheckOffload].
func (t *Target) OffloadStatus(nqn fabrics.NQN) (OffloadStatus, error) {
	if err := checkName(nqn); err != nil {
		return OffloadStatus{}, err
	}
	if err := t.CheckOffload(); err != nil {
		return OffloadStatus{}, err
	}
	dir := subsystemDir(nqn)
	ids, err := t.sys.list(path.Join(dir, "namespaces"))
	if err != nil {
		return OffloadStatus{}, explain(err)
	}
	r := &reader{sys: t.sys}
	s := OffloadStatus{
		Enabled:          r.offloaded(nqn),
		Published:        len(r.publications(nqn)) > 0,
		Active:           len(ids) > 0,
		UnknownNamespace: count(r.text(dir, "attr_offload_subsys_unknown_ns_cmds")),
	}
	for _, id := range ids {
		ns := t.namespaceStatus(r, path.Join(dir, "namespaces", id))
		s.Namespaces = append(s.Namespaces, ns)
		s.Active = s.Active && ns.Active
	}
	if r.err != nil {
		return OffloadStatus{}, r.err
	}
	return s, nil
}

func (t *Target) namespaceStatus(r *reader, dir string) NamespaceStatus {
	var sums [len(counterFiles)]uint64
	for i, file := range counterFiles {
		sums[i] = count(r.text(dir, file))
	}
	ns := NamespaceStatus{ID: uint32(count(path.Base(dir))), Counters: counters(sums[:])}
	contexts := path.Join(dir, "offload_ctxs")
	for _, id := range r.list(contexts) {
		if b, ok := parseStat(r.text(contexts, id, "stat")); ok {
			b.Addr = r.addr(path.Join(contexts, id), "traddr", "trsvcid")
			ns.Backends = append(ns.Backends, b)
		}
	}
	ns.Active = len(ns.Backends) > 0 || !t.exists(contexts) && ns.Counters != Counters{}
	return ns
}

// parseStat parses a line of headings and a line of eleven numbers. A back end
// that is being torn down has "-1" instead.
func parseStat(stat string) (Backend, bool) {
	var n [11]uint64
	fields := strings.Fields(stat[strings.LastIndexByte(stat, '\n')+1:])
	if len(fields) < len(n) {
		return Backend{}, false
	}
	for i := range n {
		n[i] = count(fields[i])
	}
	const unit = 100 * time.Nanosecond
	return Backend{
		Counters:     counters(n[:]),
		ReadLatency:  time.Duration(n[8]) * unit,
		WriteLatency: time.Duration(n[9]) * unit,
		QueueDepth:   n[10],
	}, true
}
