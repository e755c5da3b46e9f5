package stored

import (
	"encoding/json"
	"errors"
	"net/netip"
)

// EncodePulls returns the stored form of the addresses that an operator wants pulled. It is
// a JSON array, or nil if there are none.
func EncodePulls(addrs []netip.AddrPort) ([]byte, error) {
	if len(addrs) == 0 {
		return nil, nil
	}
	return json.Marshal(convert(addrs, func(a netip.AddrPort) pull { return pull{Addr: text(a.String())} }))
}

// DecodePulls returns the addresses. An error means that they have something of a later release.
func DecodePulls(data []byte) (addrs []netip.AddrPort, err error) {
	if len(data) == 0 {
		return nil, nil
	}
	var pulls []pull
	err = json.Unmarshal(data, &pulls)
	for _, p := range pulls {
		r, pullErr := decodePull(p)
		addrs, err = append(addrs, r.Addr), errors.Join(err, pullErr)
	}
	return addrs, err
}
