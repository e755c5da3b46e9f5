//go:build unix && !freebsd

package link

import "golang.org/x/net/ipv4"

func marshalControl4(r route) []byte {
	return (&ipv4.ControlMessage{IfIndex: r.link, Src: r.src.AsSlice()}).Marshal()
}
