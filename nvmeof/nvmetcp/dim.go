package nvmetcp

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// The data of a DIM command (Figure 497).
const (
	dimHeaderLen = 1024

	offDIMCount     = 8
	offDIMFormat    = 16
	offDIMEntity    = 18
	offDIMPortLocal = 20
	offDIMKey       = 22
	offDIMID        = 24
	offDIMName      = 280
	offDIMVersion   = 536
	offDIMEnd       = 600

	formatBasic    = 1
	formatExtended = 2

	entityHost = 1
	entityDDC  = 2
	entityCDC  = 3

	keyByPortID = 0x3f
	keyByAddr   = 0x5f

	// In an entry.
	offEntryFamily = 1
	offEntryFlags  = 10
)

// validate checks a registration that is about to be sent from local.
func (r Registration) validate(local netip.Addr) error {
	var rule string
	switch n := len(r.Entries) + len(r.Hosts); {
	case r.Task > Update:
		rule = "unknown " + r.Task.String()
	case (len(r.Entries) == 0) == (len(r.Hosts) == 0):
		rule = "it needs either Entries or Hosts"
	case r.Task == Update && n != 2:
		rule = "an update needs exactly two entries, the old and the new"
	case len(r.Hosts) > 0 && (r.ByPortID || r.PortLocal):
		rule = "ByPortID and PortLocal do not apply to Hosts"
	case slices.ContainsFunc(r.Entries, func(e fabrics.Entry) bool { return e.Kind == fabrics.CurrentDiscovery }):
		rule = "only subsystems and referrals can be registered"
	case n > 1:
		local = netip.Addr{} // only a lone entry may omit its address
	}
	if rule != "" {
		return fmt.Errorf("%w registration: %s", fabrics.ErrInvalid, rule)
	}
	for _, e := range r.Entries {
		if !e.Addr.Addr().IsValid() {
			e.Addr = netip.AddrPortFrom(local, e.Addr.Port())
		}
		if err := e.Validate(); err != nil {
			return err
		}
	}
	for _, e := range r.Hosts {
		if !e.Addr.IsValid() {
			e.Addr = local
		}
		if err := e.Validate(); err != nil {
			return err
		}
	}
	_, err := fabrics.ParseNQN(string(r.Entity))
	return err
}

// marshal returns the data of as many DIM commands, of at most limit bytes
// each, as a valid registration needs.
func (r Registration) marshal(role fabrics.Role, local netip.Addr, limit int) [][]byte {
	extended := len(r.Hosts) > 0 || slices.ContainsFunc(r.Entries, func(e fabrics.Entry) bool {
		return e.Label != "" || len(e.Attributes) > 0
	})
	header := r.marshalHeader(role, extended)
	commands := [][]byte{slices.Clone(header)}
	var entry []byte
	for i := range len(r.Entries) + len(r.Hosts) {
		if len(r.Hosts) > 0 {
			entry = nvme.AppendHostEntry(entry[:0], &r.Hosts[i])
		} else {
			entry = nvme.AppendEntry(entry[:0], &r.Entries[i], extended)
		}
		entry[offEntryFlags] &^= 1 << 2 // NCC
		if extended {
			entry[offEntryFlags] = 0 // reserved (Figure 498)
		}
		if !nvme.EntryHasAddr(entry) {
			entry[offEntryFamily] = nvme.Family(local)
		}
		if len(commands[len(commands)-1])+len(entry) > limit {
			commands = append(commands, slices.Clone(header))
		}
		b := append(commands[len(commands)-1], entry...)
		le.PutUint32(b, uint32(len(b)))
		le.PutUint64(b[offDIMCount:], le.Uint64(b[offDIMCount:])+1)
		commands[len(commands)-1] = b
	}
	return commands
}

func (r Registration) marshalHeader(role fabrics.Role, extended bool) []byte {
	b := make([]byte, dimHeaderLen)
	b[offDIMFormat], b[offDIMEntity], b[offDIMKey] = formatBasic, entityHost, keyByAddr
	if extended {
		b[offDIMFormat] = formatExtended
	}
	if len(r.Entries) > 0 {
		b[offDIMEntity] = entityDDC
	} else if role == fabrics.CDC {
		b[offDIMEntity] = entityCDC
	}
	if r.PortLocal {
		b[offDIMPortLocal] = 1
	}
	if r.ByPortID {
		b[offDIMKey] = keyByPortID
	}
	copy(b[offDIMID:], r.Entity)
	nvme.PutASCII(b[offDIMName:offDIMVersion], r.Name)
	nvme.PutASCII(b[offDIMVersion:offDIMEnd], r.Version)
	return b
}

// parseDIM decodes the data of a DIM command that came from remote. Its error
// wraps the status that §5.3.3 gives for the fault.
func parseDIM(task Task, b []byte, remote netip.Addr) (Registration, error) {
	fail := func(status nvme.Status, why string) (Registration, error) {
		return Registration{}, fmt.Errorf("%w: %s", status, why)
	}
	if len(b) < dimHeaderLen || le.Uint32(b) < dimHeaderLen || int64(le.Uint32(b)) > int64(len(b)) {
		return fail(nvme.StatusInvalidField, "the total length does not fit the data")
	}
	count, format := le.Uint64(b[offDIMCount:]), le.Uint16(b[offDIMFormat:])
	entity, key := le.Uint16(b[offDIMEntity:]), le.Uint16(b[offDIMKey:])
	r := Registration{
		Task:      task,
		ByPortID:  key == keyByPortID,
		PortLocal: b[offDIMPortLocal] != 0,
		Name:      nvme.ASCII(b[offDIMName:offDIMVersion]),
		Version:   nvme.ASCII(b[offDIMVersion:offDIMEnd]),
	}
	var err error
	r.Entity, err = fabrics.ParseNQN(nvme.Text(b[offDIMID:offDIMName]))
	b = b[dimHeaderLen:le.Uint32(b)]
	switch {
	case task > Update, format != formatBasic && format != formatExtended,
		entity < entityHost || entity > entityCDC, key != keyByAddr && key != keyByPortID:
		return fail(nvme.StatusInvalidField, "a reserved task, format, entity type or key type")
	case count == 0, task == Update && count != 2, count > uint64(len(b)/nvme.EntrySize):
		return fail(nvme.StatusInvalidField, "the wrong number of entries")
	case r.PortLocal && entity != entityDDC:
		return fail(nvme.StatusInvalidField, "only a DDC has port-local entries")
	case entity != entityDDC && (format != formatExtended || key != keyByAddr):
		return fail(nvme.StatusInvalidDiscovery, "host entries must be extended and keyed by address")
	case err != nil:
		return fail(nvme.StatusInvalidDiscovery, err.Error())
	}

	for i := range count {
		fail := func(status nvme.Status, why string) (Registration, error) {
			return fail(status, fmt.Sprintf("entry %d of %d: %s", i+1, count, why))
		}
		size, ok := nvme.EntrySize, true
		if format == formatExtended {
			size, ok = nvme.ExtendedSize(b)
		}
		if !ok {
			return fail(nvme.StatusInvalidField, "its length does not fit the data")
		}
		err := r.add(b[:size], entity, count, remote)
		if err != nil && task == Update && i == 0 { // all but its key is ignored
			key := nvme.HostEntryKey(b)
			if entity == entityDDC {
				key = nvme.EntryKey(b, r.ByPortID)
			}
			err = r.add(key, entity, count, remote)
		}
		switch {
		case errors.Is(err, nvme.ErrNotIP) && task == Update:
			r.Task = [...]Task{Register, Deregister}[i] // the half of the update that remains
		case errors.Is(err, nvme.ErrNotIP): // an array lists its Fibre Channel ports too
		case errors.Is(err, nvme.ErrAttributeLength), errors.Is(err, errNoAddr):
			return fail(nvme.StatusInvalidField, err.Error())
		case err != nil:
			return fail(nvme.StatusInvalidDiscovery, err.Error())
		}
		b = b[size:]
	}
	return r, nil
}

var errNoAddr = errors.New("only a lone entry may omit its address")

// add decodes one of the count entries of a DIM command into r, which an error
// leaves as it was.
func (r *Registration) add(b []byte, entity uint16, count uint64, remote netip.Addr) error {
	if !nvme.EntryIsIP(b) {
		return nvme.ErrNotIP
	}
	if count > 1 && !nvme.EntryHasAddr(b) {
		return errNoAddr
	}
	if entity != entityDDC {
		e, err := nvme.ParseHostEntry(b, remote)
		if err != nil {
			return err
		}
		e.NotConnected = false
		r.Hosts = append(r.Hosts, e)
		return nil
	}
	e, err := nvme.ParseEntry(b, remote)
	if err != nil {
		return err
	}
	if e.Kind == fabrics.CurrentDiscovery {
		return fmt.Errorf("entry for %q is neither a subsystem nor a referral", string(e.NQN))
	}
	e.NotConnected = false
	r.Entries = append(r.Entries, e)
	return nil
}
