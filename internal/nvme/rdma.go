package nvme

// RDMAPrivateDataSize is the size of the private data in which an NVMe over RDMA
// host asks for a queue, and of that in which a target accepts.
const RDMAPrivateDataSize = 32

// An RDMARequest is the private data of a host's connection request.
type RDMARequest struct {
	Format       uint16 // RECFMT; only 0 is defined
	QID          uint16
	Receives     uint16 // HRQSIZE
	SQSize       uint16 // HSQSIZE, zero-based
	ControllerID uint16 // of an I/O queue
}

// Marshal returns the wire form.
func (r RDMARequest) Marshal() []byte {
	b := make([]byte, RDMAPrivateDataSize)
	for i, v := range []uint16{r.Format, r.QID, r.Receives, r.SQSize, r.ControllerID} {
		le.PutUint16(b[2*i:], v)
	}
	return b
}

// ParseRDMARequest decodes b.
func ParseRDMARequest(b *[RDMAPrivateDataSize]byte) RDMARequest {
	return RDMARequest{le.Uint16(b[0:]), le.Uint16(b[2:]), le.Uint16(b[4:]), le.Uint16(b[6:]), le.Uint16(b[8:])}
}
