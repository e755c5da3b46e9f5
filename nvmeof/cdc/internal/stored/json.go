package stored

import (
	"encoding/json"
	"errors"
	"net/netip"
	"slices"
	"unicode/utf8"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// These types are the format. They repeat those of cdc and fabrics so that a new
// field there cannot change it unnoticed. Enumerations are stored by name.
type (
	record struct {
		lists
		Contributors []contributor `json:"contributors,omitempty"`
	}
	contributor struct {
		Addr   text `json:"addr,omitzero"`
		Name   text `json:"name,omitzero"`
		Entity text `json:"entity,omitzero"`
		Static bool `json:"static,omitzero"`
		All    bool `json:"all,omitzero"` // it has the lists of the record
		lists
	}
	lists struct {
		Entries json.RawMessage `json:"entries,omitempty"` // of entry, or a partList
		Hosts   json.RawMessage `json:"hosts,omitempty"`   // of host, or a partList
		Pull    pull            `json:"pull,omitzero"`
	}
	partList struct {
		Parts []byte `json:"parts"` // their IDs, back to back
	}
	entry struct {
		Kind                fabrics.Kind           `json:"kind,omitzero"`
		NQN                 fabrics.NQN            `json:"nqn"`
		Transport           fabrics.Transport      `json:"transport"`
		Addr                netip.AddrPort         `json:"addr"`
		PortID              uint16                 `json:"port_id,omitzero"`
		Static              bool                   `json:"static,omitzero"`
		ControllerID        uint16                 `json:"controller_id,omitzero"`
		AdminQueueSize      uint16                 `json:"admin_queue_size,omitzero"`
		SecureChannel       fabrics.Requirement    `json:"secure_channel,omitzero"`
		Authentication      fabrics.Authentication `json:"authentication,omitzero"`
		Security            fabrics.Security       `json:"security,omitzero"`
		PartitionKey        uint16                 `json:"partition_key,omitzero"`
		FlowControlOptional bool                   `json:"flow_control_optional,omitzero"`
		ZeroHostID          bool                   `json:"zero_host_id,omitzero"`
		DuplicateInfo       bool                   `json:"duplicate_info,omitzero"`
		Persistent          bool                   `json:"persistent,omitzero"`
		Label               string                 `json:"label,omitzero"`
		Attributes          []attribute            `json:"attributes,omitempty"`
	}
	host struct {
		NQN          fabrics.NQN       `json:"nqn"`
		ID           fabrics.UUID      `json:"id"`
		Transport    fabrics.Transport `json:"transport"`
		Addr         netip.Addr        `json:"addr"`
		Security     fabrics.Security  `json:"security,omitzero"`
		PartitionKey uint16            `json:"partition_key,omitzero"`
		Label        string            `json:"label,omitzero"`
		Attributes   []attribute       `json:"attributes,omitempty"`
	}
	attribute struct {
		Type  uint16 `json:"type"`
		Value []byte `json:"value"`
	}
	pull struct {
		Addr   text `json:"addr"`
		From   text `json:"from,omitzero"`
		Link   text `json:"link,omitzero"`
		Nearby bool `json:"nearby,omitzero"`
	}
)

// A text may hold the name of a link, which can be any bytes. encoding/json would
// replace those that are not UTF-8, so such a text is written as {"bytes": base64}.
type text []byte

type rawText struct {
	Bytes []byte `json:"bytes"`
}

func (t text) MarshalJSON() ([]byte, error) {
	if utf8.Valid(t) {
		return json.Marshal(string(t))
	}
	return json.Marshal(rawText{t})
}

func (t *text) UnmarshalJSON(b []byte) error {
	var s string
	if json.Unmarshal(b, &s) == nil {
		*t = text(s)
		return nil
	}
	var raw rawText
	err := json.Unmarshal(b, &raw)
	*t = raw.Bytes
	return err
}

func encodePull(r cdc.PullRequest) pull {
	// Appended to nil, a zero value stays nil and is left out. It cannot fail.
	addr, _ := r.Addr.AppendText(nil)
	from, _ := r.From.AppendText(nil)
	return pull{addr, from, append(text(nil), r.Link...), r.Nearby}
}

func decodePull(p pull) (cdc.PullRequest, error) {
	r := cdc.PullRequest{Link: string(p.Link), Nearby: p.Nearby}
	err := errors.Join(r.Addr.UnmarshalText(p.Addr), r.From.UnmarshalText(p.From))
	return r, err
}

var entryCodec = codec[fabrics.Entry, entry]{
	key: func(e fabrics.Entry) (fabrics.NQN, netip.AddrPort) { return e.NQN, e.Addr },
	encode: func(e fabrics.Entry) entry {
		return entry{
			e.Kind, e.NQN, e.Transport, e.Addr, e.PortID, e.Static, e.ControllerID, e.AdminQueueSize,
			e.SecureChannel, e.Authentication, e.Security, e.PartitionKey, e.FlowControlOptional,
			e.ZeroHostID, e.DuplicateInfo, e.Persistent, e.Label, convert(e.Attributes, encodeAttribute),
		}
	},
	decode: func(e entry) fabrics.Entry {
		return fabrics.Entry{
			Kind: e.Kind, NQN: e.NQN, Transport: e.Transport, Addr: e.Addr, PortID: e.PortID,
			Static: e.Static, ControllerID: e.ControllerID, AdminQueueSize: e.AdminQueueSize,
			SecureChannel: e.SecureChannel, Authentication: e.Authentication, Security: e.Security,
			PartitionKey: e.PartitionKey, FlowControlOptional: e.FlowControlOptional, ZeroHostID: e.ZeroHostID,
			DuplicateInfo: e.DuplicateInfo, Persistent: e.Persistent, Label: e.Label, Attributes: convert(e.Attributes, decodeAttribute),
		}
	},
}

var hostCodec = codec[fabrics.HostEntry, host]{
	key: func(h fabrics.HostEntry) (fabrics.NQN, netip.AddrPort) {
		return h.Host.NQN, netip.AddrPortFrom(h.Addr, 0)
	},
	encode: func(h fabrics.HostEntry) host {
		return host{h.Host.NQN, h.Host.ID, h.Transport, h.Addr, h.Security, h.PartitionKey, h.Label, convert(h.Attributes, encodeAttribute)}
	},
	decode: func(h host) fabrics.HostEntry {
		return fabrics.HostEntry{
			Host: fabrics.Host{NQN: h.NQN, ID: h.ID}, Transport: h.Transport, Addr: h.Addr, Security: h.Security,
			PartitionKey: h.PartitionKey, Label: h.Label, Attributes: convert(h.Attributes, decodeAttribute),
		}
	},
}

func encodeAttribute(a fabrics.Attribute) attribute { return attribute(a) }
func decodeAttribute(a attribute) fabrics.Attribute { return fabrics.Attribute(a) }

func convert[A, B any](in []A, f func(A) B) []B {
	out := slices.Grow([]B(nil), len(in))
	for _, a := range in {
		out = append(out, f(a))
	}
	return out
}
