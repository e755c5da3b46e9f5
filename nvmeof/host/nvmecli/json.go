package nvmecli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// An object is a host, a subsystem or a port of config.json.
type object struct {
	settings
	children []object // the subsystems of a host, or the ports of a subsystem
}

// renamed has the members whose options in discovery.conf have other names.
var renamed = map[string]string{"dhchap-key": "dhchap-secret", "dhchap-ctrl-key": "dhchap-ctrl-secret"}

// parseObjects reads an array of objects. Each has its children in the first of lists.
func parseObjects(text []byte, lists ...string) ([]object, error) {
	var array []map[string]json.RawMessage
	if err := json.Unmarshal(text, &array); err != nil {
		return nil, err
	}
	all := make([]object, len(array))
	for i, members := range array {
		o := &all[i]
		o.values = make(map[string]string)
		for name, raw := range members {
			var value string
			var err error
			switch name = longName(name); {
			case string(raw) == "null":
			case len(lists) > 0 && name == lists[0]:
				if o.children, err = parseObjects(raw, lists[1:]...); err != nil {
					return nil, err
				}
			default:
				if json.Unmarshal(raw, &value) != nil { // Numbers and truth values are read as their text.
					value = string(raw)
				}
				o.values[cmp.Or(renamed[name], name)] = value
			}
		}
	}
	return all, nil
}

func (s *site) readJSON(file, text string) error {
	if strings.TrimSpace(text) == "" {
		return nil
	}
	hosts, err := parseObjects([]byte(text), "subsystems", "ports")
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("%s, line %d: %w JSON: %w", file, 1+strings.Count(text[:max(syntax.Offset-1, 0)], "\n"), fabrics.ErrInvalid, err)
	} else if err != nil {
		return fmt.Errorf("%s: %w file: must be an array of hosts, with arrays of subsystems and of ports", file, fabrics.ErrInvalid)
	}
	for i, h := range hosts {
		where := fmt.Sprintf("%s, host %d", file, i+1)
		nqn, id := parse(&h.settings, "hostnqn", "an NQN", fabrics.ParseNQN), parse(&h.settings, "hostid", "a UUID", fabrics.ParseUUID)
		secret := h.secret("dhchap-secret")
		switch {
		case h.err != nil: // To go on could be to connect under another identity.
			return fmt.Errorf("%s: %w", where, h.err)
		case nqn == "":
			s.problem(where, fmt.Errorf("skipped: %w host: it needs a hostnqn", fabrics.ErrInvalid))
		case nqn != cmp.Or(s.host.NQN, nqn):
			s.problem(where, fmt.Errorf("skipped: a view has one identity, so %q needs one of its own: %w", nqn, errors.ErrUnsupported))
		default:
			s.host, s.secret = fabrics.Host{NQN: nqn, ID: cmp.Or(s.host.ID, id)}, cmp.Or(s.secret, secret)
			delete(h.values, "persistent-discovery-ctrl")
			s.leftOver(where, h.values)
			for j, subsystem := range h.children {
				s.readSubsystem(fmt.Sprintf("%s, subsystem %d", where, j+1), subsystem)
			}
		}
	}
	return nil
}

func (s *site) readSubsystem(where string, subsystem object) {
	nqn, err := fabrics.ParseNQN(subsystem.text("nqn"))
	if err != nil {
		s.problem(where, fmt.Errorf("skipped: %w subsystem: it needs an nqn", fabrics.ErrInvalid))
		return
	}
	s.leftOver(where, subsystem.values)
	for i, port := range subsystem.children {
		discovery := port.flag("discovery") || nqn == fabrics.DiscoveryNQN
		s.add(&entry{where: fmt.Sprintf("%s, port %d", where, i+1), subsystem: nqn, discovery: discovery}, port.values)
	}
}
