package nvmetcp

import (
	"errors"
	"fmt"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A server sends these errors to its client as status codes. When a server's hook returns
// one, wrapped or not, the client's error matches it under [errors.Is]. So does
// [fabrics.ErrInvalid] for a registration.
var (
	// ErrDenied says that the peer is not allowed to do what it asked.
	ErrDenied = errors.New("nvmetcp: not allowed")

	// ErrNoResources says that a limit was reached. A later try may succeed.
	ErrNoResources = errors.New("nvmetcp: out of resources")
)

// ErrProtocol is wrapped by the error that ends a connection because one side
// broke the rules of the transport.
var ErrProtocol = errors.New("nvmetcp: protocol error")

// A StatusError is a controller's refusal of one command. The connection
// remains usable.
//
// Under [errors.Is] it matches [ErrDenied], [ErrNoResources],
// [fabrics.ErrInvalid], [errors.ErrUnsupported] or an error of package zoning if its
// status means that.
type StatusError struct {
	Command string // the command's name in the specification
	Status  uint16 // the status code type in bits 10:8, the code in bits 7:0
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("nvmetcp: %s: %v", e.Command, nvme.Status(e.Status))
}

// Is reports whether the status means target.
func (e *StatusError) Is(target error) bool {
	switch status := nvme.Status(e.Status); {
	case status.Is(target):
		return true
	case status == nvme.StatusConnectHost, status == nvme.StatusOperationDenied, status == nvme.StatusAuthRequired:
		return target == ErrDenied
	case status == nvme.StatusConnectBusy, status == nvme.StatusDiscoveryResources:
		return target == ErrNoResources
	case status == nvme.StatusZoneOriginator:
		return target == ErrDenied
	case status == nvme.StatusZoneLocked:
		return target == zoning.ErrLocked
	case status == nvme.StatusZoneNotFound:
		return target == zoning.ErrNotFound
	case status == nvme.StatusFunctionDisabled:
		return target == zoning.ErrDisabled
	case status == nvme.StatusInvalidDiscovery:
		return target == fabrics.ErrInvalid
	case status == nvme.StatusInvalidOpcode, status == nvme.StatusInvalidLogPage:
		return target == errors.ErrUnsupported
	}
	return false
}

// A fatalStatus is the reason in a termination request (FES).
type fatalStatus uint16

const (
	fatalHeaderField  fatalStatus = 1
	fatalSequence     fatalStatus = 2
	fatalHeaderDigest fatalStatus = 3
	fatalRange        fatalStatus = 4
	fatalLimit        fatalStatus = 5
	fatalUnsupported  fatalStatus = 6
)

func (s fatalStatus) String() string {
	switch s {
	case fatalHeaderField:
		return "invalid PDU header field"
	case fatalSequence:
		return "PDU out of sequence"
	case fatalHeaderDigest:
		return "wrong header digest"
	case fatalRange:
		return "data out of range"
	case fatalLimit:
		return "transfer limit exceeded"
	case fatalUnsupported:
		return "unsupported parameter"
	}
	return fmt.Sprintf("fatal error status %d", uint16(s))
}

// A violation is a protocol error of the peer that calls for a termination request.
type violation struct {
	status fatalStatus
	info   uint32 // FEI: the offset of the field at fault, or the wrong digest
	header []byte // of the PDU at fault
}

func (v *violation) Error() string {
	return fmt.Sprintf("%v: %v (%#x) in a PDU of type %#02x", ErrProtocol, v.status, v.info, v.header[0])
}

func (v *violation) Unwrap() error { return ErrProtocol }

// errDataDigest fails one transfer. The stream stays usable.
var errDataDigest = fmt.Errorf("%w: wrong data digest", ErrProtocol)

// badField returns the error for a setting that breaks a rule.
func badField(field string, value any, rule string) error {
	return fmt.Errorf("nvmetcp: %w %s %v: %s", fabrics.ErrInvalid, field, value, rule)
}

// inField names the setting that err, if it is not nil, is about.
func inField(field string, err error) error {
	if err != nil {
		return fmt.Errorf("nvmetcp: %s: %w", field, err)
	}
	return nil
}
