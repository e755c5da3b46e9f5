package nvme

// CQESize is the size of a completion queue entry.
const CQESize = 16

// A CQE is a completion queue entry: the answer to one command.
type CQE [CQESize]byte

// NoFlowControl is the SQHD of a queue whose flow control is turned off.
const NoFlowControl = 0xffff

// NewCQE returns a completion whose phase tag is clear.
func NewCQE(cid, sqid, sqhd uint16, status Status, result uint64) CQE {
	var c CQE
	le.PutUint64(c[0:], result)
	le.PutUint16(c[8:], sqhd)
	le.PutUint16(c[10:], sqid)
	le.PutUint16(c[12:], cid)
	le.PutUint16(c[14:], uint16(status)<<1)
	return c
}

// Result returns the command-specific dwords 0 and 1.
func (c *CQE) Result() uint64 { return le.Uint64(c[0:]) }

// SQHD returns the submission queue's head pointer.
func (c *CQE) SQHD() uint16 { return le.Uint16(c[8:]) }

// SQID returns the submission queue's identifier.
func (c *CQE) SQID() uint16 { return le.Uint16(c[10:]) }

// CID returns the identifier of the command that completed.
func (c *CQE) CID() uint16 { return le.Uint16(c[12:]) }

// Status returns the status field.
func (c *CQE) Status() Status { return Status(le.Uint16(c[14:]) >> 1) }

// Phase returns the phase tag, which only PCIe queues use.
func (c *CQE) Phase() bool { return c[14]&1 != 0 }

// SetPhase sets the phase tag.
func (c *CQE) SetPhase(p bool) { c[14] = c[14]&^1 | bit[uint8](p, 0) }

// bit returns a value with bit n set if on is true, and otherwise zero.
func bit[T ~uint8 | ~uint16 | ~uint32 | ~uint64](on bool, n int) T {
	if on {
		return 1 << n
	}
	return 0
}
