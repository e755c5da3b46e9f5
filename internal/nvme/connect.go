package nvme

import (
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Controller identifiers with a meaning of their own (§6.3).
const (
	MaxControllerID   = 0xffef
	DynamicController = 0xffff
)

// Connect holds the fields of a Connect command (§6.3).
type Connect struct {
	Format        uint16 // RECFMT; only 0 is defined
	QID           uint16
	SQSize        uint16 // zero-based
	NoFlowControl bool   // asks to turn off submission queue flow control
	Discovery     bool   // CONNENT: the connecting party is a discovery controller
	KeepAlive     time.Duration
}

// SQE returns the command, without its identifier and data pointer.
func (c Connect) SQE() SQE {
	s := NewFabricsSQE(FabricsConnect)
	le.PutUint16(s[ConnectFieldFormat:], c.Format)
	le.PutUint16(s[ConnectFieldQID:], c.QID)
	le.PutUint16(s[ConnectFieldSQSize:], c.SQSize)
	s[46] = bit[uint8](c.NoFlowControl, 2) | bit[uint8](c.Discovery, 4)
	le.PutUint32(s[ConnectFieldKeepAlive:], uint32(c.KeepAlive.Milliseconds()))
	return s
}

// Connect returns the fields of a Connect command.
func (s *SQE) Connect() Connect {
	return Connect{
		Format:        le.Uint16(s[ConnectFieldFormat:]),
		QID:           le.Uint16(s[ConnectFieldQID:]),
		SQSize:        le.Uint16(s[ConnectFieldSQSize:]),
		NoFlowControl: s[46]&(1<<2) != 0,
		Discovery:     s[46]&(1<<4) != 0,
		KeepAlive:     time.Duration(le.Uint32(s[ConnectFieldKeepAlive:])) * time.Millisecond,
	}
}

// A ConnectField locates a field of the Connect command or its data. It is the
// result dword that goes with [StatusConnectParameters].
type ConnectField uint32

// The fields that a controller may object to.
const (
	ConnectFieldFormat    ConnectField = 40
	ConnectFieldQID       ConnectField = 42
	ConnectFieldSQSize    ConnectField = 44
	ConnectFieldKeepAlive ConnectField = 48

	ConnectFieldHostID       = connectInData
	ConnectFieldControllerID = connectInData | 16
	ConnectFieldSubsystem    = connectInData | 256
	ConnectFieldHostNQN      = connectInData | 512

	connectInData ConnectField = 1 << 16
)

// ConnectNeedsAuth masks the bits of a successful Connect's result that demand
// authentication. The low 16 bits are the controller's identifier.
const ConnectNeedsAuth = 3 << 17

// ConnectDataSize is the size of the data of a Connect command.
const ConnectDataSize = 1024

// ConnectData is the data of a Connect command.
type ConnectData struct {
	Host         fabrics.Host
	Subsystem    fabrics.NQN
	ControllerID uint16
}

// Marshal returns the wire form.
func (d ConnectData) Marshal() []byte {
	b := make([]byte, ConnectDataSize)
	copy(b, d.Host.ID[:])
	le.PutUint16(b[16:], d.ControllerID)
	copy(b[256:511], d.Subsystem)
	copy(b[512:767], d.Host.NQN)
	return b
}

// ParseConnectData decodes b. The names are not checked: pass them to
// [fabrics.ParseNQN] before keeping or printing them.
func ParseConnectData(b *[ConnectDataSize]byte) ConnectData {
	return ConnectData{
		Host:         fabrics.Host{ID: fabrics.UUID(b[:16]), NQN: fabrics.NQN(Text(b[512:768]))},
		Subsystem:    fabrics.NQN(Text(b[256:512])),
		ControllerID: le.Uint16(b[16:]),
	}
}
