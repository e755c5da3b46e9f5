//go:build interop && linux

// Package dns_test tests DNS updates against BIND and Knot, and discovery across
// a router.
package dns_test

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

const zone = "nvme.example.org"

func TestMain(m *testing.M) {
	lab.Main(m, map[string]lab.Program{"publish": publishProgram, "array": arrayProgram})
}

// A server is BIND or Knot, as the primary of the zone.
type server struct {
	t       *testing.T
	host    *lab.Host
	kind    string
	addr    string
	dir     string
	keyFile string
	process *lab.Process
}

type serverConfig struct {
	addr       string // default 127.0.0.1
	algorithm  string // default hmac-sha256
	documented bool   // with the settings of docs/dns.md; otherwise the key may update all
	unlimited  bool   // without BIND's limit on records
	viewByKey  bool   // BIND shows queries without the key the zone as it was at the start
	records    string // in the zone from the start
}

// eachServer runs test as a subtest for each kind of server, on a host of its own.
func eachServer(t *testing.T, test func(t *testing.T, start func(serverConfig) *server)) {
	for _, kind := range []string{"bind", "knot"} {
		t.Run(kind, func(t *testing.T) {
			if lab.Isolated(t) {
				test(t, func(cfg serverConfig) *server { return startServer(t, lab.Self(t), kind, cfg) })
			}
		})
	}
}

func startServer(t *testing.T, h *lab.Host, kind string, cfg serverConfig) *server {
	t.Helper()
	lab.Require(t, "named", "tsig-keygen", "knotd", "keymgr", "dig", "nsupdate")
	s := &server{t: t, host: h, kind: kind, addr: cmp.Or(cfg.addr, "127.0.0.1"), dir: t.TempDir()}
	s.keyFile = s.newKey("array1", cmp.Or(cfg.algorithm, "hmac-sha256"))
	s.write("original", fmt.Sprintf("$ORIGIN %s.\n$TTL 1\n@ SOA ns hostmaster 1 7200 3600 86400 1\n@ NS ns\nns A %s\n%s\n", zone, s.addr, cfg.records))
	if kind == "bind" {
		policy := "allow-update { key array1; };"
		if cfg.documented {
			policy = fromDocs(t, "named.conf")
		} else if cfg.unlimited {
			policy += " max-records-per-type 0;"
		}
		zones := fmt.Sprintf(`zone %q { type primary; file "data/zone"; %s };`, zone, policy)
		if cfg.viewByKey {
			zones = fmt.Sprintf(`view keyed { match-clients { key array1; }; %s };
view rest { zone %q { type primary; file "original"; }; };`, zones, zone)
		}
		s.write("conf", fmt.Sprintf(`include %q;
controls {};
options { directory %q; pid-file none; session-keyfile none; listen-on { %s; }; listen-on-v6 { none; };
	recursion no; dnssec-validation no; notify no; allow-transfer { any; }; };
%s
`, s.keyFile, s.dir, s.addr, zones))
	} else {
		policy := "acl:\n  - id: array1\n    key: array1\n    action: update\n"
		if cfg.documented {
			policy = fromDocs(t, "knot.conf")
		}
		s.write("conf", fmt.Sprintf(`include: %s
server:
  rundir: %s/data
  listen: %s@53
log:
  - target: stderr
    any: info
database:
  storage: %[2]s/data
%[4]s  - id: transfer
    address: 0.0.0.0/0
    action: transfer
zone:
  - domain: %s
    file: %[2]s/data/zone
    zonefile-sync: -1
    acl: [array1, transfer]
`, s.keyFile, s.dir, s.addr, policy, zone))
	}
	s.start()
	return s
}

// fromDocs returns the rest of the code block of docs/dns.md that has an opening.
func fromDocs(t *testing.T, opening string) string {
	page, err := os.ReadFile("../../../docs/dns.md")
	require.NoError(t, err)
	block := regexp.MustCompile("(?s)```" + regexp.QuoteMeta(opening) + "\n(.*?)```").FindSubmatch(page)
	require.NotNil(t, block)
	return string(block[1])
}

func (s *server) write(name, content string) string {
	path := filepath.Join(s.dir, name)
	require.NoError(s.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// newKey returns the path of a key file that the server's own tool wrote.
func (s *server) newKey(name, algorithm string) string {
	if s.kind == "bind" {
		return lab.WriteFile(s.t, "key", s.host.Run("tsig-keygen", "-a", algorithm, name))
	}
	return lab.WriteFile(s.t, "key", s.host.Run("keymgr", "-t", name, algorithm))
}

// start starts the server with the zone as it was before any update.
func (s *server) start() {
	s.host.Sh(fmt.Sprintf("cd %q; rm -rf data; mkdir data; cp original data/zone", s.dir))
	if conf := filepath.Join(s.dir, "conf"); s.kind == "bind" {
		s.process = s.host.Start("named", "-g", "-n", "1", "-c", conf)
		s.process.Expect(`\brunning$`)
	} else {
		s.process = s.host.Start("knotd", "-c", conf)
		s.process.Expect("server started")
	}
	lab.Eventually(s.t, "the zone is served", func() bool {
		out, _ := s.host.Try("dig", "@"+s.addr, "+short", "+tries=1", zone, "SOA")
		return strings.Contains(out, "hostmaster")
	})
}

// dig returns the data of the records of a name in the zone, sorted.
func (s *server) dig(name, recordType string) []string {
	return lines(s.host.Run("dig", "@"+s.addr, "+short", name+"."+zone, recordType))
}

// dump returns all of the zone but its SOA record, sorted.
func (s *server) dump() []string {
	records := lines(s.host.Run("dig", "@"+s.addr, "+noall", "+answer", zone, "AXFR"))
	require.NotEmpty(s.t, records)
	return slices.DeleteFunc(records, func(r string) bool { return strings.Contains(r, " SOA ") })
}

func lines(text string) (all []string) {
	for line := range strings.Lines(text) {
		all = append(all, strings.Join(strings.Fields(line), " "))
	}
	slices.Sort(all)
	return all
}
