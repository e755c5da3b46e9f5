package storetest

import (
	"fmt"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func name(s string) fabrics.NQN { return fabrics.NQN("nqn.2026-01.org.example:" + s) }

// record returns a record with n subsystems.
func record(owner string, n int) cdc.Record {
	r, addr := cdc.Record{NQN: name(owner)}, netip.MustParseAddrPort("192.0.2.7:4420")
	for i := range n {
		r.Entries = append(r.Entries, fabrics.Entry{NQN: name(fmt.Sprint(owner, "-volume-", i)), Transport: fabrics.TCP, Addr: addr, PortID: 1})
	}
	return r
}

// fullRecord returns a record with each kind of contributor, and entries with every field.
func fullRecord() cdc.Record {
	attributes := []fabrics.Attribute{{Type: 0xff00, Value: []byte{0, 0xff, 0x80, '"'}}}
	entries := record("full", 3).Entries
	e := &entries[0]
	e.Addr, e.Label, e.Attributes = netip.MustParseAddrPort("[2001:db8::7]:4420"), `<Größe> "1"`, attributes
	e.Static, e.ControllerID, e.AdminQueueSize, e.FlowControlOptional, e.ZeroHostID = true, 7, 64, true, true
	e.SecureChannel, e.Authentication, e.Security = fabrics.SecureRequired, fabrics.AuthRequired, fabrics.TLS13
	entries[1].Transport, entries[1].PartitionKey = fabrics.RoCE, 0x8001
	entries[2].Kind, entries[2].NQN, entries[2].Persistent, entries[2].DuplicateInfo = fabrics.Referral, fabrics.DiscoveryNQN, true, true
	from := netip.MustParseAddr("192.0.2.9")
	hosts := []fabrics.HostEntry{
		{Host: fabrics.HostFor(name("host")), Transport: fabrics.TCP, Addr: from, Security: fabrics.TLS13, Label: "db", Attributes: attributes},
		{Host: fabrics.HostFor(name("host")), Transport: fabrics.RoCE, Addr: from, PartitionKey: 0x8001},
	}
	pull := cdc.PullRequest{Addr: pulls()[1], From: pulls()[1].Addr(), Link: "eth1", Nearby: true}
	return cdc.Record{NQN: name("full"), Entries: entries, Hosts: hosts, Pull: pull, Contributors: []cdc.Contributor{
		{Addr: pull.From, Pull: pull, Entries: entries[:1]},
		{Addr: from, Name: "controller B", Entity: name("array"), Entries: entries[:2], Hosts: hosts},
		{Static: true, Entries: entries[2:]},
	}}
}

// zones returns an alias, a DDC's group, and a group of the operator with n zones.
func zones(n int) *zoning.DB {
	hosts := []zoning.Member{{NQN: name("host"), Addr: netip.MustParseAddr("192.0.2.9")}}
	subsystems := []zoning.Member{{NQN: name("volume"), Addr: netip.MustParseAddr("192.0.2.7"), Port: 4420, UDP: true}}
	own := zoning.Group{ID: zoning.GroupID{Name: "own"}, Generation: 7, Inactive: true}
	for i := range n {
		own.Zones = append(own.Zones, zoning.Zone{Name: fmt.Sprint("zone", i), Hosts: hosts, Aliases: []string{"storage"}})
	}
	pushed := zoning.Group{
		ID: zoning.GroupID{Originator: name("array"), Name: "pushed"}, Generation: 1,
		Zones: []zoning.Zone{{Name: "db", Hosts: hosts, Subsystems: subsystems}},
	}
	return &zoning.DB{Groups: []zoning.Group{own, pushed}, Aliases: []zoning.Alias{{Name: "storage", Subsystems: subsystems}}}
}

func pulls() []netip.AddrPort {
	return []netip.AddrPort{netip.MustParseAddrPort("192.0.2.7:8009"), netip.MustParseAddrPort("[fe80::7%eth1]:8009")}
}
