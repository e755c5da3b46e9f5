package logs

import (
	"cmp"
	"context"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Contribution is what a CDC holds from one of the controllers or ports that share
// an NQN.
type Contribution struct {
	Name      string     // the Registration.Name that it was pushed with
	Addr      netip.Addr // where it was pushed from or is pulled; zero if that is not known
	Pulled    bool
	Port      uint16 // at which it is pulled, if it is
	Connected bool
	Entries   []fabrics.Entry
}

// A RecordSlot is a [Slot] for an nvmetcp.Client.
type RecordSlot struct {
	read func(context.Context) ([]Contribution, error)
}

// NewRecordSlot returns a slot through which [ReadRecord] calls read.
func NewRecordSlot(read func(context.Context) ([]Contribution, error)) RecordSlot {
	return RecordSlot{read}
}

func (s *RecordSlot) record() *RecordSlot { return s }

// ReadRecord returns the subsystem entries that a CDC holds for the NQN with which a client
// connected, without those of anyone else. It reads the log of [Set.Record], and fails with
// errors.ErrUnsupported at any controller but one of package cdc.
func ReadRecord(ctx context.Context, client interface{ record() *RecordSlot }) ([]Contribution, error) {
	return client.record().read(ctx)
}

// Contributor returns the item that comes before the entries of one contributor in
// the log of [Set.Record]. It has subtype 3, which cannot be registered. The label is
// the contributor's name, and EPCSD says that it is pulled.
func Contributor(name string, addr netip.Addr, pullPort uint16, connected bool) *Item[fabrics.Entry] {
	return NewItem(fabrics.Entry{
		Kind: fabrics.CurrentDiscovery, NQN: fabrics.DiscoveryNQN, Transport: fabrics.TCP,
		Addr:  netip.AddrPortFrom(cmp.Or(addr, NoAddr), cmp.Or(pullPort, fabrics.DiscoveryPort)),
		Label: name, Persistent: pullPort != 0, NotConnected: !connected,
	})
}

// NoAddr stands for an address that is not known, since an entry needs one. It is of
// the block for discarding traffic (RFC 6666).
var NoAddr = netip.MustParseAddr("100::")
