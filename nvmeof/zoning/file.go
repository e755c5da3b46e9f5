package zoning

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/nvmfkit/nvmfkit/internal/textfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const maxFileSize = 64 << 20

// DefaultGroup is the name of the group that holds a file's "zones".
const DefaultGroup = "default"

// ReadFile reads the operator's groups and aliases from a zones file, which is JSON:
//
//	{"zones":   [{"name": "db", "hosts": ["nqn.2026-01.org.example:h1"], "subsystems": ["nqn.2026-01.org.example:red"]}],
//	 "aliases": [{"name": "web", "hosts": ["nqn.2026-01.org.example:h2@192.0.2.9"]}],
//	 "groups":  [{"name": "next", "inactive": true, "zones": [{"name": "www", "aliases": ["web"]}]}]}
//
// The file needs "zones" or "groups". "zones" holds the zones of the group "default", and
// "groups" holds further groups; one with "inactive" is kept but not enforced. A zone needs
// "hosts" and "subsystems", or "aliases", and may have all three. An alias is a list of
// "hosts" or "subsystems" that zones share.
//
// A member is NQN or NQN@IP, and a subsystem may be NQN@IP:PORT and end in "/udp" for RoCE.
// A host's address is the one from which it connects to the CDC. If an NQN contains an @
// and has no address, write another @ after it. Keys may be in any case.
//
// The file has at most 64 MiB. An unknown or repeated key is an error. The error for a
// broken file gives the line, and wraps [fabrics.ErrInvalid].
func ReadFile(path string) (DB, error) {
	data, err := textfile.Read(path, maxFileSize)
	if errors.Is(err, textfile.ErrTooLarge) {
		return DB{}, fmt.Errorf("%w zones file %q: it has over %d MiB", fabrics.ErrInvalid, path, maxFileSize>>20)
	} else if err != nil {
		return DB{}, err
	}
	db, err := parse(data)
	if err != nil {
		return DB{}, fmt.Errorf("zones file %q: %w", path, err)
	}
	return db, nil
}

// A parser walks well-formed JSON. After its first error it does nothing.
type parser struct {
	*json.Decoder
	data []byte
	err  error

	db      DB
	aliases map[string]int // the number of members in each
	groups  map[string]bool
	later   []func() // the checks that need all the aliases
}

func parse(data []byte) (DB, error) {
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	p := &parser{Decoder: json.NewDecoder(bytes.NewReader(data)), data: data, aliases: make(map[string]int), groups: make(map[string]bool)}
	p.UseNumber()
	if i := bytes.IndexRune(data, utf8.RuneError); i >= 0 {
		p.check(int64(i), fmt.Errorf("%w text: save the file as UTF-8", fabrics.ErrInvalid))
	} else if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(json.RawMessage))); ok {
		p.check(max(syntax.Offset-1, 0), fmt.Errorf("%w JSON: %w", fabrics.ErrInvalid, syntax))
	}
	at, has := p.object(map[string]func(){
		"zones":   func() { p.addGroup(p.InputOffset(), Group{ID: GroupID{Name: DefaultGroup}, Zones: p.zones()}) },
		"groups":  func() { p.list(p.group) },
		"aliases": func() { p.list(p.alias) },
	})
	p.require(at, has["zones"] || has["groups"], `file: it needs "zones" or "groups"`)
	for _, check := range p.later {
		check()
	}
	p.check(at, p.db.Validate()) // which can only find a total too large
	return p.db, p.err
}

// check notes an error at an offset.
func (p *parser) check(at int64, err error) {
	if p.err == nil && err != nil {
		p.err = fmt.Errorf("line %d: %w", 1+bytes.Count(p.data[:at], []byte("\n")), err)
	}
}

func (p *parser) require(at int64, ok bool, format string, args ...any) {
	if !ok && p.err == nil {
		p.check(at, fmt.Errorf("%w %s", fabrics.ErrInvalid, fmt.Sprintf(format, args...)))
	}
}

// next returns the next token, which must have the type T.
func next[T any](p *parser, want string) (v T) {
	if p.err == nil {
		token, _ := p.Token() // The syntax has been checked.
		var ok bool
		v, ok = token.(T)
		p.require(p.InputOffset(), ok, "value: it must be %s", want)
	}
	return v
}

func (p *parser) text() string { return next[string](p, "text in quotes") }

// within calls each for every element between a pair of brackets, and returns where they begin.
func (p *parser) within(open json.Delim, want string, each func()) (at int64) {
	got := next[json.Delim](p, want)
	at = p.InputOffset()
	p.require(at, got == open, "value: it must be %s", want)
	for p.err == nil && p.More() {
		each()
	}
	next[json.Delim](p, "the end")
	return at
}

func (p *parser) list(each func()) { p.within('[', "a list in [ ]", each) }

// object calls the function of each key, and returns where it begins and which keys it has.
func (p *parser) object(fields map[string]func()) (at int64, has map[string]bool) {
	has = make(map[string]bool)
	return p.within('{', "an object in { }", func() {
		given := p.text()
		key := strings.ToLower(given)
		if fields[key] == nil {
			p.require(p.InputOffset(), false, "key %.64q: it must be one of %q", given, slices.Sorted(maps.Keys(fields)))
			return
		}
		p.require(p.InputOffset(), !has[key], "key %q: it is there twice", given)
		has[key] = true
		fields[key]()
	}), has
}

func (p *parser) group() {
	var g Group
	at, has := p.object(map[string]func(){
		"name":     func() { g.ID.Name = p.text() },
		"inactive": func() { g.Inactive = next[bool](p, "true or false") },
		"zones":    func() { g.Zones = p.zones() },
	})
	p.require(at, has["zones"], `group %v: it needs "zones"`, g.ID)
	p.addGroup(at, g)
}

func (p *parser) addGroup(at int64, g Group) {
	p.check(at, g.ID.Validate())
	p.require(at, !p.groups[g.ID.Name], "group %v: it is there twice", g.ID)
	p.groups[g.ID.Name], p.db.Groups = true, append(p.db.Groups, g)
}

func (p *parser) zones() (zones []Zone) {
	seen := make(map[string]bool)
	p.list(func() {
		var z Zone
		at, has := p.object(map[string]func(){
			"name":       func() { z.Name = p.text() },
			"hosts":      func() { z.Hosts = p.members(true) },
			"subsystems": func() { z.Subsystems = p.members(false) },
			"aliases":    func() { p.list(func() { z.Aliases = append(z.Aliases, p.text()) }) },
		})
		p.require(at, has["hosts"] && has["subsystems"] || has["aliases"], `zone %.128q: it needs "hosts" and "subsystems", or "aliases"`, z.Name)
		zones, p.later = append(zones, z), append(p.later, func() {
			_, err := z.validate(seen, p.aliases)
			p.check(at, err)
		})
	})
	return zones
}

func (p *parser) alias() {
	var a Alias
	at, has := p.object(map[string]func(){
		"name":       func() { a.Name = p.text() },
		"hosts":      func() { a.Hosts = p.members(true) },
		"subsystems": func() { a.Subsystems = p.members(false) },
	})
	p.require(at, has["hosts"] || has["subsystems"], `alias %.128q: it needs "hosts" or "subsystems"`, a.Name)
	p.check(at, a.validate(p.aliases))
	p.db.Aliases = append(p.db.Aliases, a)
}

func (p *parser) members(hosts bool) (members []Member) {
	p.list(func() {
		m, err := parseMember(p.text())
		p.check(p.InputOffset(), cmp.Or(err, m.validate(hosts)))
		members = append(members, m)
	})
	return members
}

// parseMember parses a member. It refuses what looks like a typing error, because such a
// member would match nobody.
func parseMember(text string) (m Member, err error) {
	nqn, addr := text, ""
	if i := strings.LastIndexByte(text, '@'); i >= 0 {
		nqn, addr = text[:i], strings.ToLower(text[i+1:])
	}
	if m.NQN = fabrics.NQN(nqn); !strings.HasPrefix(nqn, "nqn.") || strings.TrimSpace(nqn) != nqn {
		return m, fmt.Errorf(`%w member %.256q: an NQN begins with "nqn." and has no space around it`, fabrics.ErrInvalid, text)
	}
	addr, m.UDP = strings.CutSuffix(addr, "/udp")
	if withPort, portErr := netip.ParseAddrPort(addr); portErr == nil && withPort.Port() != 0 {
		m.Addr, m.Port = withPort.Addr(), withPort.Port()
	} else if m.Addr, err = netip.ParseAddr(addr); err != nil && addr != "" {
		return m, fmt.Errorf("%w member %.256q: IP or IP:PORT must follow the @", fabrics.ErrInvalid, text)
	}
	return m, nil
}
