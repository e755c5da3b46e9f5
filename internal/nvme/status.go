package nvme

import "fmt"

// A Status is a completion's status field without the phase tag: the code in
// bits 7:0, its type in bits 10:8, and flags above them.
type Status uint16

// DNR is the flag that tells the host not to retry.
const DNR Status = 1 << 14

// Generic, command-specific, media and path status codes.
const (
	StatusSuccess           Status = 0x000
	StatusInvalidOpcode     Status = 0x001
	StatusInvalidField      Status = 0x002
	StatusCommandIDConflict Status = 0x003
	StatusDataTransfer      Status = 0x004
	StatusInternal          Status = 0x006
	StatusAbortRequested    Status = 0x007
	StatusAbortQueueDeleted Status = 0x008
	StatusInvalidNamespace  Status = 0x00b
	StatusSequence          Status = 0x00c
	StatusSGLLength         Status = 0x00f
	StatusSGLType           Status = 0x011
	StatusOperationDenied   Status = 0x015
	StatusSGLOffset         Status = 0x016
	StatusKeepAliveExpired  Status = 0x019
	StatusKeepAliveInvalid  Status = 0x01a
	StatusWriteProtected    Status = 0x020
	StatusTransientFault    Status = 0x022
	StatusLBARange          Status = 0x080
	StatusNamespaceNotReady Status = 0x082

	StatusEventLimit         Status = 0x105
	StatusInvalidLogPage     Status = 0x109
	StatusNotSaveable        Status = 0x10d
	StatusInvalidDiscovery   Status = 0x12f
	StatusZoneLocked         Status = 0x130
	StatusZoneNotFound       Status = 0x131
	StatusDiscoveryResources Status = 0x132
	StatusFunctionDisabled   Status = 0x133
	StatusZoneOriginator     Status = 0x134
	StatusConnectFormat      Status = 0x180
	StatusConnectBusy        Status = 0x181
	StatusConnectParameters  Status = 0x182
	StatusConnectRestart     Status = 0x183
	StatusConnectHost        Status = 0x184
	StatusDiscoverRestart    Status = 0x190
	StatusAuthRequired       Status = 0x191

	StatusWriteFault Status = 0x280
	StatusReadError  Status = 0x281

	StatusPathError         Status = 0x300
	StatusANAPersistentLoss Status = 0x301
	StatusANAInaccessible   Status = 0x302
	StatusANATransition     Status = 0x303
)

// Code returns the code and its type without the flags, for comparison with
// the constants.
func (s Status) Code() Status { return s & 0x7ff }

// OK reports whether the command succeeded.
func (s Status) OK() bool { return s.Code() == StatusSuccess }

// Error names the status, so that a failed one can be returned as an error.
func (s Status) Error() string {
	name := statusNames[s.Code()]
	if name == "" {
		name = "command failed"
	}
	return fmt.Sprintf("%s (status %#03x)", name, uint16(s.Code()))
}

// Is makes [errors.Is] ignore the flags.
func (s Status) Is(target error) bool {
	t, ok := target.(Status)
	return ok && t.Code() == s.Code()
}

var statusNames = map[Status]string{
	StatusSuccess:            "success",
	StatusInvalidOpcode:      "invalid command opcode",
	StatusInvalidField:       "invalid field in command",
	StatusCommandIDConflict:  "command ID conflict",
	StatusDataTransfer:       "data transfer error",
	StatusInternal:           "internal error",
	StatusAbortRequested:     "command aborted on request",
	StatusAbortQueueDeleted:  "command aborted with its queue",
	StatusInvalidNamespace:   "invalid namespace or format",
	StatusSequence:           "command sequence error",
	StatusSGLLength:          "data SGL length invalid",
	StatusSGLType:            "SGL descriptor type invalid",
	StatusOperationDenied:    "operation denied",
	StatusSGLOffset:          "SGL offset invalid",
	StatusKeepAliveExpired:   "keep alive timer expired",
	StatusKeepAliveInvalid:   "keep alive timeout invalid",
	StatusWriteProtected:     "namespace is write protected",
	StatusTransientFault:     "transient transport error",
	StatusLBARange:           "LBA out of range",
	StatusNamespaceNotReady:  "namespace not ready",
	StatusEventLimit:         "asynchronous event request limit exceeded",
	StatusInvalidLogPage:     "invalid log page",
	StatusNotSaveable:        "feature not saveable",
	StatusInvalidDiscovery:   "invalid discovery information",
	StatusZoneLocked:         "zoning data structure locked",
	StatusZoneNotFound:       "zoning data structure not found",
	StatusDiscoveryResources: "insufficient discovery resources",
	StatusFunctionDisabled:   "requested function disabled",
	StatusZoneOriginator:     "zone group originator invalid",
	StatusConnectFormat:      "incompatible format",
	StatusConnectBusy:        "controller busy",
	StatusConnectParameters:  "invalid connect parameters",
	StatusConnectRestart:     "restart discovery",
	StatusConnectHost:        "host not allowed",
	StatusDiscoverRestart:    "discover restart",
	StatusAuthRequired:       "authentication required",
	StatusWriteFault:         "write fault",
	StatusReadError:          "unrecovered read error",
	StatusPathError:          "internal path error",
	StatusANAPersistentLoss:  "asymmetric access persistent loss",
	StatusANAInaccessible:    "asymmetric access inaccessible",
	StatusANATransition:      "asymmetric access transition",
}
