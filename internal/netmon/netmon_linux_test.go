package netmon

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// pack lays out values as the kernel does, each padded to four bytes.
func pack(values ...any) (b []byte) {
	for _, v := range values {
		var err error
		if b, err = binary.Append(b, binary.NativeEndian, v); err != nil {
			panic(err)
		}
		b = append(b, make([]byte, -len(b)&3)...)
	}
	return b
}

func message(kind, flags uint16, body ...any) []byte {
	b := pack(body...)
	return pack(unix.NlMsghdr{Len: uint32(unix.NLMSG_HDRLEN + len(b)), Type: kind, Flags: flags}, b)
}

func attr(kind uint16, value any) []byte {
	return pack(unix.RtAttr{Len: uint16(unix.SizeofRtAttr + binary.Size(value)), Type: kind}, value)
}

func addrRow(family, bits, flags uint8, attrs ...[]byte) []byte {
	return message(unix.RTM_NEWADDR, 0, unix.IfAddrmsg{Family: family, Prefixlen: bits, Flags: flags, Index: 258}, slices.Concat(attrs...))
}

func ip(kind uint16, s string) []byte { return attr(kind, netip.MustParseAddr(s).AsSlice()) }

var (
	linkRow = message(unix.RTM_NEWLINK, 0,
		unix.IfInfomsg{Index: 258, Flags: unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP | unix.IFF_MULTICAST},
		attr(unix.IFLA_IFNAME, []byte("eth0\x00")), attr(unix.IFLA_MTU, uint32(9000)), attr(unix.IFLA_CARRIER_CHANGES, uint32(3)))
	addrRows = slices.Concat(
		addrRow(unix.AF_INET, 32, 0, ip(unix.IFA_ADDRESS, "192.0.2.2"), ip(unix.IFA_LOCAL, "192.0.2.1")),
		addrRow(unix.AF_INET6, 128, 0, ip(unix.IFA_LOCAL, "2001:db8::1"), ip(unix.IFA_ADDRESS, "2001:db8::2")),
		addrRow(unix.AF_INET6, 64, unix.IFA_F_PERMANENT, ip(unix.IFA_ADDRESS, "fe80::1")),
		addrRow(unix.AF_INET6, 64, unix.IFA_F_TENTATIVE, ip(unix.IFA_ADDRESS, "fe80::2")),
		addrRow(unix.AF_INET6, 64, unix.IFA_F_DADFAILED, ip(unix.IFA_ADDRESS, "fe80::3")),
		addrRow(unix.AF_MCTP, 0, 0, attr(unix.IFA_LOCAL, uint32(8))),
	)
	end = message(unix.NLMSG_DONE, 0, int32(0))
)

func TestParse(t *testing.T) {
	var links, addrs table
	require.NoError(t, links.add(slices.Concat(linkRow, linkRow)))
	assert.False(t, links.done)
	require.NoError(t, addrs.add(slices.Concat(addrRows, end)))
	assert.True(t, addrs.done)
	assert.Equal(t, []Link{{
		Index: 258, Name: "eth0", MTU: 9000, Up: true, Multicast: true, Epoch: 3,
		Addrs: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("2001:db8::1/128"), netip.MustParsePrefix("fe80::1/64")},
	}}, parseLinks(links.rows, addrs.rows))
}

func TestPartOfATableIsAnError(t *testing.T) {
	for want, last := range map[unix.Errno][]byte{
		unix.EMSGSIZE: message(unix.NLMSG_DONE, 0, -int32(unix.EMSGSIZE)),
		unix.EPERM:    message(unix.NLMSG_ERROR, 0, unix.NlMsgerr{Error: -int32(unix.EPERM)}),
		unix.EBADMSG:  linkRow[:len(linkRow)-1],
	} {
		assert.ErrorIs(t, new(table).add(slices.Concat(linkRow, last)), want)
	}
}

func TestSpoiltTableIsReadAgain(t *testing.T) {
	for spoilt, want := range map[int]int{0: 1, 2: 3, 2 * maxReads: maxReads} {
		reads := 0
		rows, err := readWhole(func() (t table, err error) {
			last := end
			if reads++; reads <= spoilt {
				last = message(unix.NLMSG_DONE, unix.NLM_F_DUMP_INTR, int32(0))
			}
			err = t.add(slices.Concat(linkRow, last))
			return t, err
		})
		require.NoError(t, err)
		assert.Len(t, rows, 1)
		assert.Equal(t, want, reads)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(slices.Concat(linkRow, end), slices.Concat(addrRows, end))
	f.Fuzz(func(t *testing.T, a, b []byte) {
		var links, addrs table
		_, _ = links.add(a), addrs.add(b) // the rows before an error will do
		seen := map[int]bool{0: true}
		for _, l := range parseLinks(links.rows, addrs.rows) {
			require.False(t, seen[l.Index])
			seen[l.Index] = true
			for _, p := range l.Addrs {
				require.True(t, p.IsValid())
			}
		}
	})
}
