package main

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

func TestParseAddress(t *testing.T) {
	at := netip.MustParseAddrPort
	for text, want := range map[string]host.Address{
		"192.0.2.7":                {Addr: at("192.0.2.7:0")},
		"2001:db8::7":              {Addr: at("[2001:db8::7]:0")},
		"roce@[fe80::7%eth1]:4420": {Transport: fabrics.RoCE, Addr: at("[fe80::7%eth1]:4420")},
	} {
		got, err := parseAddress(text)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	for _, text := range []string{"", "array.example", "fc@192.0.2.7", "192.0.2.7:99999"} {
		_, err := parseAddress(text)
		require.Error(t, err, text)
	}
}
