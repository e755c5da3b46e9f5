package unicast

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testSecret = "c2VjcmV0IG9mIHRoZSB0ZXN0cyBvZiB1bmljYXN0Pz8/"

var testDomain = dnssd.MustParseName("example.org")

// A fake is the primary of example.org at every address, reached through pipes so
// that it runs in simulated time. Like BIND, it gives no additional records.
type fake struct {
	t testing.TB

	mu        sync.Mutex
	records   []dns.RR
	requests  []*request
	hook      func(*request)
	addrs     []netip.Prefix // of eth0
	moreLinks []netmon.Link
}

// A request is a message and what will be done about it, which a hook may change.
type request struct {
	*dns.Msg
	network, server string
	at              time.Time

	reply  *dns.Msg // nil for silence
	delay  time.Duration
	secret string              // to sign with; empty for none
	signed time.Time           // when
	mangle func([]byte) []byte // of the packed reply
	apply  bool                // an update takes effect
}

func (r *request) isUpdate() bool { return r.Opcode == dns.OpcodeUpdate }

func (r *request) asks(prefix string, t uint16) bool {
	return strings.HasPrefix(r.Question[0].Name, prefix) && r.Question[0].Qtype == t
}

func (r *request) fail(code int) {
	r.reply.Rcode, r.reply.Answer, r.reply.Ns, r.apply = code, nil, nil, false
}

func newFake(t testing.TB, zone string) *fake {
	f := &fake{t: t}
	f.load(zone)
	f.setAddrs("127.0.0.1/8", "fe80::7/64", "169.254.0.7/16", "192.0.2.7/24")
	return f
}

func (f *fake) load(zone string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.records = nil
	p := dns.NewZoneParser(strings.NewReader("$TTL 20\n@ SOA ns hostmaster 1 1 1 1 20\nns A 192.0.2.53\n"+zone+"\n"), "example.org.", "")
	for rr, ok := p.Next(); ok; rr, ok = p.Next() {
		f.records = append(f.records, rr)
	}
	require.NoError(f.t, p.Err())
}

func (f *fake) setHook(hook func(*request)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.hook = hook
}

func (f *fake) setAddrs(addrs ...string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.addrs = nil
	for _, a := range addrs {
		f.addrs = append(f.addrs, netip.MustParsePrefix(a))
	}
}

// seen returns the requests so far that match.
func (f *fake) seen(match func(*request) bool) []*request {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(f.requests), func(r *request) bool { return !match(r) })
}

// dump returns the records that were added to the zone, in short form and sorted.
func (f *fake) dump() (lines []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, rr := range f.records[2:] {
		fields := strings.Fields(strings.ReplaceAll(rr.String(), ".example.org.", ""))
		if fields[3] == "DHCID" {
			fields = fields[:4]
		}
		lines = append(lines, strings.Join(slices.Delete(fields, 1, 3), " "))
	}
	slices.Sort(lines)
	return lines
}

func (f *fake) client(changes ...func(*Config)) *Client {
	secret, _ := base64.StdEncoding.DecodeString(testSecret)
	key, err := NewKey("key", "hmac-sha256", secret)
	require.NoError(f.t, err)
	cfg := Config{Servers: []string{"192.0.2.53"}, Domain: testDomain, Key: key, Host: "box", DialContext: f.dial}
	for _, change := range changes {
		change(&cfg)
	}
	c, err := newClient(cfg, &system{links: func() ([]netmon.Link, error) {
		f.mu.Lock()
		defer f.mu.Unlock()
		return append([]netmon.Link{{Name: "eth0", Up: true, Addrs: f.addrs}}, f.moreLinks...), nil
	}})
	require.NoError(f.t, err)
	f.t.Cleanup(func() { c.Close() })
	return c
}

// closedServer is an address at which nothing listens.
const closedServer = "192.0.2.1:53"

func (f *fake) dial(_ context.Context, network, server string) (net.Conn, error) {
	if server == closedServer {
		return nil, syscall.ECONNREFUSED
	}
	near, far := net.Pipe()
	go func() {
		closed := make(chan struct{})
		defer close(closed)
		buf := make([]byte, 16<<10)
		for {
			n, err := far.Read(buf)
			if err != nil {
				return
			}
			packed := buf[:n]
			if network == "tcp" {
				packed = packed[2:]
			}
			out, delay := f.handle(network, server, packed)
			if out == nil {
				continue
			} else if network == "tcp" {
				out = append(binary.BigEndian.AppendUint16(nil, uint16(len(out))), out...)
			}
			go func() {
				// Timers that are due at once, on several goroutines of a bubble, can
				// crash the race detector of Go 1.26 (go.dev/issue/78156).
				if delay > 0 {
					select {
					case <-time.After(delay):
					case <-closed:
						return
					}
				}
				_, _ = far.Write(out) // the client may have left
			}()
		}
	}()
	return near, nil
}

func (f *fake) handle(network, server string, packed []byte) ([]byte, time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	r := &request{Msg: new(dns.Msg), network: network, server: server, at: time.Now(), signed: time.Now()}
	assert.NoError(f.t, r.Unpack(packed))
	r.reply = new(dns.Msg).SetReply(r.Msg)
	r.reply.Compress = true
	f.requests = append(f.requests, r)
	if r.IsTsig() != nil {
		assert.NoError(f.t, dns.TsigVerify(packed, testSecret, "", false))
		r.secret = testSecret
	}
	if r.isUpdate() {
		r.reply.Rcode = f.check(r.Answer)
		r.apply = r.reply.Rcode == dns.RcodeSuccess
	} else {
		f.answer(r)
	}
	if f.hook != nil {
		f.hook(r)
	}
	if r.apply {
		f.update(r.Ns)
	}
	if r.reply == nil {
		return nil, 0
	}
	if network == "udp" {
		r.reply.Truncate(dnswire.UDPSize)
	}
	out, err := r.reply.Pack()
	if r.secret != "" {
		out, _, err = dns.TsigGenerate(r.reply.SetTsig("key.", dns.HmacSHA256, fudge, r.signed.Unix()), r.secret, r.IsTsig().MAC, false)
	}
	assert.NoError(f.t, err)
	if r.mangle != nil {
		out = r.mangle(out)
	}
	return out, r.delay
}

func (f *fake) set(name string, t uint16) (set []dns.RR) {
	for _, rr := range f.records {
		if h := rr.Header(); (t == dns.TypeANY || h.Rrtype == t) && strings.EqualFold(h.Name, name) {
			set = append(set, rr)
		}
	}
	return set
}

func (f *fake) answer(r *request) {
	q := r.Question[0]
	if !strings.HasSuffix(q.Name, "example.org.") && f.set(q.Name, q.Qtype) == nil {
		r.reply.Rcode = dns.RcodeRefused
		return
	}
	r.reply.Authoritative = true
	if r.reply.Answer = append(f.set(q.Name, q.Qtype), f.set(q.Name, dns.TypeCNAME)...); r.reply.Answer == nil {
		r.reply.Ns = f.records[:1:1]
	}
}

// check tests prerequisites (RFC 2136 §3.2).
func (f *fake) check(prerequisites []dns.RR) int {
	for _, rr := range prerequisites {
		h := rr.Header()
		switch set := f.set(h.Name, h.Rrtype); {
		case h.Ttl != 0:
			return dns.RcodeFormatError
		case h.Class == dns.ClassNONE && set != nil && h.Rrtype == dns.TypeANY:
			return dns.RcodeYXDomain
		case h.Class == dns.ClassNONE && set != nil:
			return dns.RcodeYXRrset
		case h.Class == dns.ClassINET && (len(set) != 1 || !dns.IsDuplicate(set[0], rr)):
			return dns.RcodeNXRrset
		}
	}
	return dns.RcodeSuccess
}

// update applies changes (RFC 2136 §3.4.2).
func (f *fake) update(changes []dns.RR) {
	for _, change := range changes {
		rr, class := dns.Copy(change), change.Header().Class
		rr.Header().Class = dns.ClassINET
		set := f.set(rr.Header().Name, rr.Header().Rrtype)
		f.records = slices.DeleteFunc(slices.Clone(f.records), func(old dns.RR) bool {
			return slices.Contains(set, old) && (class == dns.ClassANY || dns.IsDuplicate(old, rr))
		})
		if class == dns.ClassINET {
			f.records = append(f.records, rr)
		}
	}
}

// instanceRecords returns the zone file lines of an instance on a host of its own.
func instanceRecords(name, addr string) string {
	return fmt.Sprintf("_x._tcp PTR %[1]s._x._tcp\n%[1]s._x._tcp SRV 0 0 8009 %[1]s\n%[1]s._x._tcp TXT p=tcp\n%[1]s A %s\n", name, addr)
}

func rawRR(name string, t dnssd.RecordType, data string) dns.RR {
	return dnswire.ToRR(dnssd.Record{Name: dnssd.MustParseName(name), Type: t, Data: data})
}
