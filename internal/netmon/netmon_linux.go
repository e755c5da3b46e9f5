package netmon

import (
	"encoding/binary"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// skipStats is RTEXT_FILTER_SKIP_STATS.
const skipStats = 1 << 3

// Links returns the state of all interfaces. Package net cannot tell carrier
// changes or tentative addresses, and reads all addresses once for each link.
func Links() ([]Link, error) {
	// Without a filter the kernel allows each link about a page, and ends the table
	// at the first that needs more, as one with many alternative names does.
	filter, _ := binary.Append(nil, native, struct { // it has a fixed size
		unix.IfInfomsg
		unix.RtAttr
		mask uint32
	}{RtAttr: unix.RtAttr{Len: unix.SizeofRtAttr + 4, Type: unix.IFLA_EXT_MASK}, mask: skipStats})
	links, err := readWhole(func() (table, error) { return dump(unix.RTM_GETLINK, filter) })
	if err != nil {
		return nil, os.NewSyscallError("netlink dump of links", err)
	}
	addrs, err := readWhole(func() (table, error) { return dump(unix.RTM_GETADDR, make([]byte, unix.SizeofIfAddrmsg)) })
	if err != nil {
		return nil, os.NewSyscallError("netlink dump of addresses", err)
	}
	return parseLinks(links, addrs), nil
}

// parseLinks joins the rows of the two tables.
func parseLinks(linkRows, addrRows [][]byte) []Link {
	var links []Link
	position := make(map[int]int)
	for _, row := range linkRows {
		l := parseLink(row)
		if _, repeated := position[l.Index]; l.Index > 0 && !repeated { // a spoilt table may repeat a row
			position[l.Index] = len(links)
			links = append(links, l)
		}
	}
	for _, row := range addrRows {
		index, prefix := parseAddr(row)
		if i, ok := position[index]; ok && prefix.IsValid() {
			links[i].Addrs = append(links[i].Addrs, prefix)
		}
	}
	return links
}

// parseLink reads a struct ifinfomsg and its attributes; see rtnetlink(7).
func parseLink(row []byte) Link {
	if len(row) < unix.SizeofIfInfomsg {
		return Link{}
	}
	const up = unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP
	flags := native.Uint32(row[8:])
	l := Link{
		Index:     int(int32(native.Uint32(row[4:]))),
		Up:        flags&up == up,
		Multicast: flags&unix.IFF_MULTICAST != 0,
		Loopback:  flags&unix.IFF_LOOPBACK != 0,
	}
	for kind, value := range attributes(row[unix.SizeofIfInfomsg:]) {
		switch {
		case kind == unix.IFLA_IFNAME:
			l.Name = unix.ByteSliceToString(value)
		case kind == unix.IFLA_MTU && len(value) == 4:
			l.MTU = int(native.Uint32(value))
		case kind == unix.IFLA_CARRIER_CHANGES && len(value) == 4:
			l.Epoch = native.Uint32(value)
		}
	}
	return l
}

// parseAddr reads a struct ifaddrmsg and its attributes. The prefix is invalid
// for an address that is not yet, or never will be, usable (RFC 4862 §5.4).
func parseAddr(row []byte) (index int, prefix netip.Prefix) {
	if len(row) < unix.SizeofIfAddrmsg {
		return 0, netip.Prefix{}
	}
	// These flags are among the low eight, which IFA_FLAGS only repeats.
	family, bits, flags := row[0], int(row[1]), row[2]
	if family != unix.AF_INET && family != unix.AF_INET6 || flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0 {
		return 0, netip.Prefix{}
	}
	var addr netip.Addr
	for kind, value := range attributes(row[unix.SizeofIfAddrmsg:]) {
		// Where both are given, IFA_ADDRESS is the other end of the link.
		if kind == unix.IFA_LOCAL || kind == unix.IFA_ADDRESS && !addr.IsValid() {
			addr, _ = netip.AddrFromSlice(value)
		}
	}
	return int(int32(native.Uint32(row[4:]))), netip.PrefixFrom(addr, bits)
}
