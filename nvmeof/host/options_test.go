package host

import (
	"net/netip"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestOptions(t *testing.T) {
	who := ",hostnqn=" + string(me.NQN) + ",hostid=" + me.ID.String()
	tcp := Path{Entry: volume(vol1, "[fe80::1%eth0]:4420")}.ID().place
	got, err := Options{
		IOQueues: 4, WriteQueues: 2, PollQueues: 1, QueueSize: 64,
		KeepAlive: 1500 * time.Millisecond, ReconnectDelay: time.Second, FastIOFail: 5 * time.Second, LossTimeout: time.Hour,
		HeaderDigest: true, DataDigest: true, TLS: true, LocalAddr: netip.MustParseAddr("fe80::2"), Link: "eth0",
		HostSecret: "DHHC-1:00:a:", ControllerSecret: "DHHC-1:00:b:",
	}.encode(me, tcp)
	require.NoError(t, err)
	require.Equal(t, "nqn="+vol1+",transport=tcp,traddr=fe80::1%eth0,trsvcid=4420"+who+
		",nr_io_queues=4,nr_write_queues=2,nr_poll_queues=1,queue_size=64"+
		",keep_alive_tmo=2,reconnect_delay=1,fast_io_fail_tmo=5,ctrl_loss_tmo=3600"+
		",host_traddr=fe80::2,host_iface=eth0,hdr_digest,data_digest,tls"+
		",dhchap_secret=DHHC-1:00:a:,dhchap_ctrl_secret=DHHC-1:00:b:", got)

	got, err = Options{DataDigest: true, Link: "eth0"}.encode(me, place{vol1, endpointOf(fabrics.IWARP, at(port1))})
	require.NoError(t, err)
	require.Equal(t, "nqn="+vol1+",transport=rdma,traddr=192.0.2.1,trsvcid=4420"+who+",ctrl_loss_tmo=-1", got)

	for _, o := range []Options{
		{IOQueues: -1}, {QueueSize: 8}, {KeepAlive: -1}, {LossTimeout: forever},
		{HostSecret: "DHHC-1:00:secret,tls"}, {HostSecret: "secret-without-prefix"}, {ControllerSecret: "DHHC-1:"},
	} {
		_, err := o.encode(me, tcp)
		require.ErrorIs(t, err, fabrics.ErrInvalid)
		require.NotContains(t, err.Error(), "secret,")
		require.NotContains(t, err.Error(), "secret-")
	}
}

// FuzzOptions holds that no text can add or cut off an option.
func FuzzOptions(f *testing.F) {
	for _, s := range []string{"plain", "a,tls", "a\ntls", "a\x00", "a=b"} {
		f.Add(s, "x", "x")
		f.Add("x", s, "x")
		f.Add("x", "x", s)
	}
	f.Fuzz(func(t *testing.T, nqn, zone, host string) {
		addr := netip.AddrPortFrom(netip.MustParseAddr("fe80::1").WithZone(zone), 4420)
		got, err := Options{}.encode(fabrics.Host{NQN: fabrics.NQN("h" + host)}, place{fabrics.NQN("n" + nqn), endpointOf(fabrics.TCP, addr)})
		if err != nil {
			require.ErrorIs(t, err, fabrics.ErrInvalid)
			return
		}
		require.Equal(t, 6, strings.Count(got, ","))
		require.False(t, strings.ContainsAny(got, "\n\x00"))
	})
}

func TestAllowNQNs(t *testing.T) {
	for pattern, want := range map[string]bool{
		vol1: true, "*": true, "nqn.*:vol*": true, "*vol1*": true, "**1": true,
		"": false, "vol1": false, "nqn.2026": false, "*:vol": false, "*:VOL1": false,
		"*:vol?": false, "*:vol[1]": false, vol1 + "*1": false, "*vol*example*": false,
	} {
		require.Equal(t, want, AllowNQNs("other", pattern)(Path{Entry: volume(vol1, port1)}), pattern)
	}
	require.False(t, AllowNQNs()(Path{Entry: volume(vol1, port1)}))
	require.True(t, match("a*c", "a/b/c"))
}

func TestParseAddress(t *testing.T) {
	for text, want := range map[string]Address{
		"192.0.2.7":                {Addr: at("192.0.2.7:0")},
		"2001:db8::7":              {Addr: at("[2001:db8::7]:0")},
		"roce@[fe80::7%eth1]:4420": {Transport: fabrics.RoCE, Addr: at("[fe80::7%eth1]:4420")},
	} {
		got, err := ParseAddress(text)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	for _, text := range []string{"", "array.example", "fc@192.0.2.7", "192.0.2.7:99999"} {
		_, err := ParseAddress(text)
		require.ErrorIs(t, err, fabrics.ErrInvalid, text)
	}
}

func TestIdentity(t *testing.T) {
	const (
		text   = "0b1f3a5c-1111-4222-8333-444455556666"
		nqn    = "etc/nvme/hostnqn"
		id     = "etc/nvme/hostid"
		system = "sys/class/dmi/id/product_uuid"
	)
	uuid, err := fabrics.ParseUUID(text)
	require.NoError(t, err)
	read := func(files ...string) (fabrics.Host, error) {
		root := make(fstest.MapFS)
		for i := 0; i < len(files); i += 2 {
			root[files[i]] = &fstest.MapFile{Data: []byte(files[i+1])}
		}
		return readIdentity(root)
	}
	for _, c := range []struct {
		files []string
		want  fabrics.Host
	}{
		{[]string{nqn, string(me.NQN) + "\r\nignored\n", id, text + "\n"}, fabrics.Host{NQN: me.NQN, ID: uuid}},
		{[]string{nqn, string(me.NQN)}, me},
		{[]string{nqn, string(uuid.NQN())}, fabrics.Host{NQN: uuid.NQN(), ID: uuid}},
		{[]string{nqn, "\n", id, strings.ToUpper(text)}, fabrics.Host{NQN: uuid.NQN(), ID: uuid}},
		{[]string{system, text + "\n"}, fabrics.Host{NQN: uuid.NQN(), ID: uuid}},
	} {
		got, err := read(c.files...)
		require.NoError(t, err)
		require.Equal(t, c.want, got)
	}

	first, err := read()
	require.NoError(t, err)
	derived := fabrics.DeriveUUID(identity.Machine(), "host")
	require.Equal(t, fabrics.Host{NQN: derived.NQN(), ID: derived}, first, "arrays have it in their lists of hosts")

	_, err = read(id, "junk")
	require.ErrorContains(t, err, "/etc/nvme/hostid")
}
