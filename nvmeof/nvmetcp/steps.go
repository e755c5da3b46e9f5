package nvmetcp

import "strings"

// Steps is a set of the steps that a [Client] can do without. It needs only
// Connect, the enabling properties, Identify and the discovery log.
type Steps uint16

// The optional steps. When a command that uses several of them fails, the client
// gives them up in this order. More may be added.
const (
	StepKeepAlive     Steps = 1 << iota // a Keep Alive Timeout in Connect, and Keep Alive
	StepSupportedLogs                   // log 00h, which offers the host log, labels and LogOptions
	StepHostEvents                      // notices of changes to the host log
	StepEvents                          // Set Features and Asynchronous Event Request
	StepOffsets                         // reading a log in pieces when one command could hold it
	StepLongReads                       // reading more than 4 KiB with one command
	StepExtended                        // extended entries, which have the labels and attributes
	StepLogOptions                      // LogOptions for the discovery log
	StepRetain                          // Retain Asynchronous Event (RAE) in a read
	StepAllHosts                        // LogOptions for the host log
	StepHostLog                         // log 71h
	StepRegister                        // the registration of a host
)

// The steps of one kind of call.
const (
	dialSteps    = StepKeepAlive | StepSupportedLogs | StepHostEvents | StepEvents
	logSteps     = StepOffsets | StepLongReads | StepExtended | StepLogOptions | StepRetain
	hostLogSteps = StepOffsets | StepLongReads | StepAllHosts | StepHostLog
)

var stepNames = [...]string{
	"keep-alive", "supported logs", "host log events", "events", "offsets", "long reads",
	"extended entries", "log options", "RAE", "host log options", "host log", "registration",
}

// String lists the steps, with commas between them.
func (s Steps) String() string {
	var names []string
	for i, name := range stepNames {
		if s&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ", ")
}

// MarshalText implements [encoding.TextMarshaler] with [Steps.String].
func (s Steps) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// first returns the step of s that is given up first, or none.
func (s Steps) first() Steps { return s & -s }

// when returns s if used is true, and otherwise no step.
func (s Steps) when(used bool) Steps {
	if used {
		return s
	}
	return 0
}
