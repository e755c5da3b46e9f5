package offload

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nvmfkit/nvmfkit/offload/internal/ibverbs"
)

// Support is the best way in which a device can offload.
type Support int

// The findings of [Probe].
const (
	// SupportUnknown means that the probe could not tell.
	SupportUnknown Support = iota
	// SupportSoftware means that only the [Software] provider works.
	SupportSoftware
	// SupportKernel means that the adapter offloads through NVIDIA's kernel
	// target, which package nvmet configures, but not through this package.
	SupportKernel
	// SupportNative means that the [Native] provider works.
	SupportNative
)

// String describes the finding in a few words.
func (s Support) String() string {
	if s < SupportUnknown || s > SupportNative {
		return fmt.Sprintf("Support(%d)", int(s))
	}
	return [...]string{"could not tell", "software only", "NVIDIA's kernel route", "native verbs"}[s]
}

// A Report is the finding for one device.
type Report struct {
	Device  string
	Support Support
	Reason  string // for people to read
}

// Probe reports on each of [Devices]. It changes nothing. Without the build tag
// ibverbs it cannot look for the native verbs, and says so.
func Probe() ([]Report, error) {
	devices, err := Devices()
	if err != nil || len(devices) == 0 {
		return nil, err
	}
	all, flagsErr := capabilityFlags()
	var reports []Report
	for _, d := range devices {
		var e evidence
		var listed bool
		if e.flags, listed = all[d.Name]; !listed {
			e.flagsErr = cmp.Or(flagsErr, errors.New("the kernel does not list the device"))
		}
		if hw, err := ibverbs.Open(d.Name); err != nil {
			e.openErr = err
		} else {
			_, e.nativeErr = hw.Native()
			_ = hw.Close() // nothing was made on it
		}
		support, reason := e.judge()
		reports = append(reports, Report{Device: d.Name, Support: support, Reason: reason})
	}
	return reports, nil
}

// kernelOffload is the device capability flag that NVIDIA's kernel sets.
const kernelOffload = 1 << 60

// evidence is what Probe has learned about a device.
type evidence struct {
	openErr, nativeErr error
	flags              uint64
	flagsErr           error
}

func (e evidence) judge() (Support, string) {
	switch {
	case e.openErr == nil && e.nativeErr == nil:
		return SupportNative, "libibverbs exports the NVMf verbs, and the device reports their capabilities"
	case e.flags&kernelOffload != 0:
		return SupportKernel, "capability bit 60 is set: the kernel's nvmet can offload to this adapter"
	case e.flagsErr != nil:
		return SupportUnknown, fmt.Sprintf("capability bit 60 cannot be read (%v); %v", e.flagsErr, cmp.Or(e.openErr, e.nativeErr))
	case e.openErr != nil:
		return SupportUnknown, fmt.Sprintf("capability bit 60 is clear, and the device cannot be opened: %v", e.openErr)
	case !errors.Is(e.nativeErr, errors.ErrUnsupported):
		return SupportUnknown, fmt.Sprintf("capability bit 60 is clear, and the NVMf query failed: %v", e.nativeErr)
	}
	return SupportSoftware, fmt.Sprintf("capability bit 60 is clear, and %v", e.nativeErr)
}
