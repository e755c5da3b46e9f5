package nvmeof

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"unicode"
	"unicode/utf16"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Report is an event in the form that scripts read, one JSON object a line:
//
//	{"event":"added","instance":"port1-SN42-Array","role":"ddc","pull":false,
//	 "transport":"tcp","nqn":"nqn.2014-08.org.nvmexpress.discovery",
//	 "addrs":["192.0.2.7:8009","[fe80::7%eth1]:8009"],"interface":"eth1",
//	 "entries":[{"nqn":"nqn.2026-01.org.example:vol1","transport":"tcp","addr":"192.0.2.7:4420"}]}
//
// Only those fields are carried, and a "kind" in an entry that is not an NVM
// subsystem. Later versions may add fields, but will change none.
type Report struct {
	Event Event

	// Entries is the controller's discovery log. Nil means that it was not
	// read, and leaves "entries" out.
	Entries []fabrics.Entry
}

type reportJSON struct {
	Event     dnssd.EventKind   `json:"event"`
	Instance  string            `json:"instance"`
	Role      fabrics.Role      `json:"role"`
	Pull      bool              `json:"pull"`
	Transport fabrics.Transport `json:"transport"`
	NQN       fabrics.NQN       `json:"nqn"`
	Addrs     []netip.AddrPort  `json:"addrs"`
	Interface string            `json:"interface"`
	Entries   []entryJSON       `json:"entries,omitzero"`
}

type entryJSON struct {
	NQN       fabrics.NQN       `json:"nqn"`
	Transport fabrics.Transport `json:"transport"`
	Addr      netip.AddrPort    `json:"addr"`
	Kind      fabrics.Kind      `json:"kind,omitzero"`
}

// setDefaults gives the fields that were left out their documented meaning.
func (j *reportJSON) setDefaults() {
	j.Event, j.Role = cmp.Or(j.Event, dnssd.Added), cmp.Or(j.Role, fabrics.DDC)
	j.Transport, j.NQN = cmp.Or(j.Transport, fabrics.TCP), cmp.Or(j.NQN, fabrics.DiscoveryNQN)
}

// MarshalJSON implements [json.Marshaler]. All that is not printable is escaped,
// so the result is safe for a terminal. Bytes that are not UTF-8 become U+FFFD.
func (r Report) MarshalJSON() ([]byte, error) {
	c := r.Event.Controller
	j := reportJSON{
		Event: r.Event.Kind, Instance: c.Instance, Role: c.Role, Pull: c.Pull,
		Transport: c.Transport, NQN: c.NQN, Addrs: c.AddrPorts(), Interface: r.Event.Link,
	}
	j.setDefaults()
	if r.Entries != nil {
		j.Entries = make([]entryJSON, len(r.Entries))
	}
	for i, e := range r.Entries {
		if e.Transport == 0 { // which has no default here, and would be written as ""
			return nil, fmt.Errorf("%w entry %q: it has no transport", fabrics.ErrInvalid, e.NQN)
		}
		j.Entries[i] = entryJSON{e.NQN, e.Transport, e.Addr, e.Kind}
	}
	b, err := json.Marshal(j)
	return escapeUnprintable(b), err
}

// escapeUnprintable escapes what JSON may leave as it is but a terminal obeys:
// DEL, the C1 controls and the marks that reverse text.
func escapeUnprintable(text []byte) []byte {
	out := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if unicode.IsPrint(r) {
			out = append(out, string(r)...)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// UnmarshalJSON implements [json.Unmarshaler]. Only "instance" and, unless the
// event is "removed", "addrs" are needed; the addresses must share one port. The
// event defaults to "added", and the rest as in [Controller].
func (r *Report) UnmarshalJSON(data []byte) error {
	var j reportJSON
	if err := json.Unmarshal(data, &j); err != nil {
		return err
	}
	j.setDefaults()
	if j.Instance == "" {
		return errors.New(`the report has no "instance"`)
	}
	if len(j.Addrs) == 0 && j.Event != dnssd.Removed {
		return fmt.Errorf(`the report of %q has no "addrs"`, j.Instance)
	}
	if _, err := fabrics.ParseNQN(string(j.NQN)); err != nil {
		return err
	}
	c := Controller{Instance: j.Instance, Role: j.Role, Pull: j.Pull, Transport: j.Transport, NQN: j.NQN}
	for _, a := range j.Addrs {
		if c.Port = cmp.Or(c.Port, a.Port()); a.Port() == 0 || a.Port() != c.Port {
			return fmt.Errorf("address %q of %q: all must have the same port, which is not 0", a, j.Instance)
		}
		c.Addrs = append(c.Addrs, a.Addr())
	}
	*r = Report{Event: Event{Kind: j.Event, Link: j.Interface, Controller: c}}
	if j.Entries != nil {
		r.Entries = make([]fabrics.Entry, len(j.Entries))
	}
	for i, e := range j.Entries {
		r.Entries[i] = fabrics.Entry{NQN: e.NQN, Transport: e.Transport, Addr: e.Addr, Kind: e.Kind}
	}
	return nil
}
