package link

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// marshalControl4 sets the source address with IP_SENDSRCADDR; see ip(4). x/net
// knows only IP_PKTINFO, which FreeBSD lacks, and would drop the address.
func marshalControl4(r route) []byte {
	if !r.src.IsValid() {
		return nil
	}
	const addrLen = 4
	b := make([]byte, unix.CmsgSpace(addrLen))
	h := (*unix.Cmsghdr)(unsafe.Pointer(&b[0]))
	h.Level, h.Type = unix.IPPROTO_IP, unix.IP_SENDSRCADDR
	h.SetLen(unix.CmsgLen(addrLen))
	copy(b[unix.CmsgLen(0):], r.src.AsSlice())
	return b
}
