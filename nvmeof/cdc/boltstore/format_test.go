package boltstore_test

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// holding returns a file, made by the package's description, in which "owner" has value.
func holding(t *testing.T, value string) []byte {
	return edited(t, func(tx *bbolt.Tx) error {
		require.NoError(t, tx.DeleteBucket([]byte("records")))
		records, err := tx.CreateBucket([]byte("records"))
		require.NoError(t, err)
		require.NoError(t, records.Put([]byte("owner"), []byte(value)))
		sum := sha256.Sum256([]byte("owner\x00" + value))
		return tx.Bucket([]byte("nvmfkit-cdc")).Put([]byte("digest"), sum[:])
	})
}

// assertStoredAs checks that r is written as value, and read from it.
func assertStoredAs(t *testing.T, r cdc.Record, value string) {
	t.Helper()
	r.NQN = "owner"
	assert.Equal(t, []cdc.Record{r}, load(t, tempFile(t, holding(t, value))))

	path := tempFile(t, nil)
	s, err := boltstore.Open(path)
	require.NoError(t, err)
	require.NoError(t, s.Put(t.Context(), r))
	require.NoError(t, s.Close())
	assert.Contains(t, string(contents(t, path)), "owner"+value)
}

func TestNamesOfValuesAreKept(t *testing.T) {
	addr := netip.MustParseAddrPort("192.0.2.7:4420")
	const entry = `{%s"nqn":"a","transport":%q,"addr":"192.0.2.7:4420"%s}`
	assertStoredAs(t, cdc.Record{Entries: []fabrics.Entry{
		{NQN: "a", Addr: addr, Transport: fabrics.TCP, Kind: fabrics.Subsystem, SecureChannel: fabrics.SecureUnstated, Authentication: fabrics.AuthUnstated, Security: fabrics.NoSecurity},
		{NQN: "a", Addr: addr, Transport: fabrics.RoCE, Kind: fabrics.Referral, SecureChannel: fabrics.SecureRequired, Authentication: fabrics.AuthRequired, Security: fabrics.TLS12},
		{NQN: "a", Addr: addr, Transport: fabrics.IWARP, Kind: fabrics.CurrentDiscovery, SecureChannel: fabrics.SecureNotRequired, Authentication: fabrics.AuthThenSecureChannel, Security: fabrics.TLS13},
		{NQN: "a", Addr: addr, Transport: fabrics.RDMA},
	}}, fmt.Sprintf(`{"entries":[`+entry+","+entry+","+entry+","+entry+"]}",
		"", "tcp", "",
		`"kind":"referral",`, "roce", `,"secure_channel":"required","authentication":"required","security":"tls1.2"`,
		`"kind":"current",`, "iwarp", `,"secure_channel":"not-required","authentication":"secure-channel","security":"tls1.3"`,
		"", "rdma", ""))
}

func TestNameOfALinkMayBeAnyBytes(t *testing.T) {
	assertStoredAs(t, cdc.Record{Pull: cdc.PullRequest{Addr: netip.MustParseAddrPort("192.0.2.7:8009")}}, `{"pull":{"addr":"192.0.2.7:8009"}}`)
	from := netip.MustParseAddr("fe80::7%e\xff")
	assertStoredAs(t, cdc.Record{Pull: cdc.PullRequest{Addr: netip.AddrPortFrom(from, 1), From: from, Link: "e\xff"}},
		`{"pull":{"addr":{"bytes":"W2ZlODA6OjclZf9dOjE="},"from":{"bytes":"ZmU4MDo6NyVl/w=="},"link":{"bytes":"Zf8="}}}`)
}

func TestUnknownMembersAreIgnored(t *testing.T) {
	got := load(t, tempFile(t, holding(t, `{"zones":[1],"pull":{"addr":"192.0.2.7:8009","vrf":"red"}}`)))
	assert.Equal(t, []cdc.Record{{NQN: "owner", Pull: cdc.PullRequest{Addr: netip.MustParseAddrPort("192.0.2.7:8009")}}}, got)
}

func TestPutRefusesWhatWouldNotComeBack(t *testing.T) {
	s, err := boltstore.Open(tempFile(t, nil))
	require.NoError(t, err)
	defer s.Close()
	array, host := version1[0].Clone(), version1[1].Clone()
	array.Entries[1].NQN, host.Hosts[0].Label = "\xff", "\xff"
	assert.ErrorIs(t, s.Put(t.Context(), array), fabrics.ErrInvalid)
	assert.ErrorIs(t, s.Put(t.Context(), host), fabrics.ErrInvalid)
}
