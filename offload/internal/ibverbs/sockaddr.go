//go:build ibverbs && linux && cgo

package ibverbs

// #include "shim.h"
import "C"

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// portBytes returns the bytes of a socket address's port, which are big-endian.
func portBytes(port *uint16) []byte { return (*[2]byte)(unsafe.Pointer(port))[:] }

func sockaddr(addr netip.AddrPort) (*C.struct_sockaddr, error) {
	ip := addr.Addr().Unmap()
	if ip.Is4() {
		sa := &unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: ip.As4()}
		binary.BigEndian.PutUint16(portBytes(&sa.Port), addr.Port())
		return (*C.struct_sockaddr)(unsafe.Pointer(sa)), nil
	}
	sa := &unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: ip.As16()}
	binary.BigEndian.PutUint16(portBytes(&sa.Port), addr.Port())
	if index, err := strconv.ParseUint(ip.Zone(), 10, 32); err == nil {
		sa.Scope_id = uint32(index)
	} else if ip.Zone() != "" {
		link, err := net.InterfaceByName(ip.Zone())
		if err != nil {
			return nil, err
		}
		sa.Scope_id = uint32(link.Index)
	}
	return (*C.struct_sockaddr)(unsafe.Pointer(sa)), nil
}

func addrPort(p *C.struct_sockaddr) netip.AddrPort {
	switch p.sa_family {
	case unix.AF_INET:
		sa := (*unix.RawSockaddrInet4)(unsafe.Pointer(p))
		return netip.AddrPortFrom(netip.AddrFrom4(sa.Addr), binary.BigEndian.Uint16(portBytes(&sa.Port)))
	case unix.AF_INET6:
		sa := (*unix.RawSockaddrInet6)(unsafe.Pointer(p))
		ip := netip.AddrFrom16(sa.Addr).Unmap()
		if ip.IsLinkLocalUnicast() {
			if link, err := net.InterfaceByIndex(int(sa.Scope_id)); err == nil {
				ip = ip.WithZone(link.Name)
			}
		}
		return netip.AddrPortFrom(ip, binary.BigEndian.Uint16(portBytes(&sa.Port)))
	}
	return netip.AddrPort{}
}
