package nvmeof

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// readTXT sets the transport, NQN and other attributes of c (A.1.2.3).
func (c *Controller) readTXT(txt txtrecord.Record, label dnssd.Protocol) (err error) {
	txt = splitCommas(txt)
	if c.Transport, err = readTransport(txt.Get(keyProtocol), label); err != nil {
		return err
	}
	if c.NQN, err = fabrics.ParseNQN(cmp.Or(unpad(txt.Get(keyNQN)), string(fabrics.DiscoveryNQN))); err != nil {
		return err
	}
	var others []txtrecord.Attr
	for a := range txt.All() {
		if !strings.EqualFold(a.Key, keyProtocol) && !strings.EqualFold(a.Key, keyNQN) {
			others = append(others, a)
		}
	}
	c.TXT, err = txtrecord.New(others...)
	return err
}

// readTransport reads the value of "p". A.1.2.3 speaks of protocols in the
// plural, so of a list it takes the one that belongs under the label.
func readTransport(value string, label dnssd.Protocol) (fabrics.Transport, error) {
	if value == "" {
		return 0, errors.New(`its TXT record names no transport with "p" (TP8009 A.1.2.3)`)
	}
	var first fabrics.Transport
	for name := range strings.SplitSeq(value, ",") {
		if t, err := fabrics.ParseTransport(unpad(name)); err == nil && protocol(t) == label {
			return t, nil
		} else if err == nil {
			first = cmp.Or(first, t)
		}
	}
	if first == 0 {
		return 0, fmt.Errorf("transport %q is not tcp, roce or iwarp", value)
	}
	return first, nil
}

// splitCommas reads the form "p=tcp,nqn=...", which a literal reading of A.1.2.3 allows.
// Only the string that holds "p" is split: an NQN may contain commas.
func splitCommas(txt txtrecord.Record) txtrecord.Record {
	_, hasProtocol := txt.Lookup(keyProtocol)
	var wire []byte
	for a := range txt.All() {
		pairs := []string{a.String()}
		if split := splitPairs(a.String()); strings.EqualFold(a.Key, keyProtocol) || !hasProtocol && len(split) > 1 {
			pairs = split
		}
		for _, p := range pairs {
			wire = append(append(wire, byte(len(p))), p...)
		}
	}
	split, _ := txtrecord.Parse(string(wire)) // no string grew
	return split
}

// splitPairs cuts s at each comma that a new "key=" follows.
func splitPairs(s string) []string {
	var pairs []string
	for part := range strings.SplitSeq(s, ",") {
		if len(pairs) == 0 || strings.Contains(part, "=") {
			pairs = append(pairs, strings.TrimLeft(part, " "))
		} else {
			pairs[len(pairs)-1] += "," + part
		}
	}
	return pairs
}

// unpad drops the padding of a value that was copied from a fixed-size field.
func unpad(s string) string { return strings.Trim(s, " \x00") }
