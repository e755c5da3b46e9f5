package nvmet

import (
	"errors"
	"io/fs"
	"net/netip"
	"path"
	"strconv"
	"strings"
	"syscall"
)

// A reader reads a tree that others may be changing. What is missing reads as
// empty, since it was removed meanwhile or this kernel lacks it. Any other
// failure is kept in err, so that it is never mistaken for absence.
type reader struct {
	sys system
	err error
}

func (r *reader) note(err error) {
	// An attribute of a removed object gives ENODEV in sysfs.
	if r.err == nil && err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENODEV) {
		r.err = explain(err)
	}
}

func (r *reader) list(elem ...string) []string {
	names, err := r.sys.list(path.Join(elem...))
	r.note(err)
	return names
}

func (r *reader) text(elem ...string) string {
	s, err := r.sys.read(path.Join(elem...))
	r.note(err)
	return strings.TrimSpace(s)
}

func (r *reader) flag(elem ...string) bool { return r.text(elem...) == "1" }

// addr returns the address in dir, or an invalid one.
func (r *reader) addr(dir, hostFile, portFile string) netip.AddrPort {
	ip, _ := netip.ParseAddr(r.text(dir, hostFile))
	port, err := strconv.ParseUint(r.text(dir, portFile), 0, 16) // The kernel takes any base.
	if err != nil {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(ip.Unmap(), uint16(port))
}
