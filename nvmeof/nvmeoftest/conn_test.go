package nvmeoftest_test

import (
	"context"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/net/nettest"

	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A lab is an array and a server, each on the links a and b.
type lab struct {
	*testing.T
	nvmeoftest.Fabric
	array, server *nvmeoftest.Machine
}

func newLab(t *testing.T) *lab {
	l := &lab{T: t}
	l.array = l.AddMachine("array", "a=192.0.2.7", "a=fe80::7", "b=198.51.100.7")
	l.server = l.AddMachine("server", "a=192.0.2.9", "a=fe80::9", "b=198.51.100.9")
	return l
}

func simulate(t *testing.T, name string, test func(*lab)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(newLab(t)) }) })
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// pipe returns a connection from the server to the array.
func (l *lab) pipe(address string) (near, far net.Conn) {
	listener, err := l.array.Listen(":8009")
	require.NoError(l, err)
	defer listener.Close()
	near, err = l.server.DialContext(l.Context(), "tcp", address)
	require.NoError(l, err)
	far, err = listener.Accept()
	require.NoError(l, err)
	return near, far
}

// outages are the ways to lose link a without a word. Each returns its remedy.
var outages = map[string]func(*lab) func(){
	"partition":     func(l *lab) func() { return l.Partition("a", l.array) },
	"isolation":     func(l *lab) func() { return l.Partition("", l.array) },
	"their carrier": func(l *lab) func() { return unplug(l.array) },
	"our carrier":   func(l *lab) func() { return unplug(l.server) },
	"their address": func(l *lab) func() {
		l.array.SetAddrs("a", "b=198.51.100.7")
		return func() { l.array.SetAddrs("a=192.0.2.7", "a=fe80::7", "b=198.51.100.7") }
	},
}

func unplug(m *nvmeoftest.Machine) func() {
	m.SetCarrier("a", false)
	return func() { m.SetCarrier("a", true) }
}

func TestConnIsANetConn(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		near, far := newLab(t).pipe("192.0.2.7:8009")
		return near, far, func() { near.Close(); far.Close() }, nil
	})
}

func TestDialFailures(t *testing.T) {
	for name, tt := range map[string]struct {
		address string
		want    error
		after   time.Duration
	}{
		"nothing listens":  {"192.0.2.7:1", syscall.ECONNREFUSED, 0},
		"our loopback":     {"127.0.0.1:8009", syscall.ECONNREFUSED, 0},
		"no such machine":  {"192.0.2.8:8009", syscall.EHOSTUNREACH, 3 * time.Second},
		"no router":        {"203.0.113.7:8009", syscall.ENETUNREACH, 0},
		"no zone":          {"[fe80::7]:8009", syscall.EINVAL, 0},
		"blocked":          {"198.51.100.7:8009", syscall.ETIMEDOUT, 127 * time.Second},
		"the wrong family": {"[2001:db8::7]:8009", syscall.ENETUNREACH, 0},
	} {
		simulate(t, name, func(l *lab) {
			_, err := l.array.Listen(":8009")
			require.NoError(l, err)
			l.SetBlocked("198.51.100.7", true)
			start := time.Now()
			_, err = l.server.DialContext(l.Context(), "tcp", tt.address)
			assert.ErrorIs(l, err, tt.want)
			assert.Equal(l, tt.after, time.Since(start))
			assert.Equal(l, tt.address, l.Dials()[0].String())
		})
	}
}

func TestDialInAnOutage(t *testing.T) {
	for name, fail := range outages {
		simulate(t, name, func(l *lab) {
			mend := fail(l)
			_, err := l.server.DialContext(l.Context(), "tcp", "192.0.2.7:8009")
			assert.ErrorIs(l, err, syscall.EHOSTUNREACH)
			ctx, cancel := context.WithTimeout(l.Context(), time.Second)
			defer cancel()
			_, err = l.server.DialContext(ctx, "tcp", "192.0.2.7:8009")
			assert.ErrorIs(l, err, context.DeadlineExceeded)
			if name != "isolation" {
				l.pipe("198.51.100.7:8009")
			}
			time.AfterFunc(time.Second, mend)
			l.pipe("192.0.2.7:8009")
		})
	}
}

func TestAddressesOfAConnection(t *testing.T) {
	simulate(t, "", func(l *lab) {
		near, far := l.pipe("[fe80::7%a]:8009")
		assert.Equal(l, "[fe80::9%a]:32768 [fe80::7%a]:8009", near.LocalAddr().String()+" "+far.LocalAddr().String())

		l.AddRouter("b", "c")
		l.array.SetAddrs("c=203.0.113.7")
		_, far = l.pipe("203.0.113.7:8009")
		assert.Equal(l, "198.51.100.9:32769", far.RemoteAddr().String())
	})
}

func TestListenFailures(t *testing.T) {
	l := newLab(t)
	first, err := l.array.Listen("192.0.2.7:0")
	require.NoError(t, err)
	require.Equal(t, "192.0.2.7:32768", first.Addr().String())
	for address, want := range map[string]error{
		"192.0.2.7:32768": syscall.EADDRINUSE, ":32768": syscall.EADDRINUSE, "192.0.2.9:1": syscall.EADDRNOTAVAIL, "198.51.100.7:32768": nil,
	} {
		_, err := l.array.Listen(address)
		assert.ErrorIs(t, err, want, address)
	}
	waiting, err := l.server.DialContext(t.Context(), "tcp", "192.0.2.7:32768")
	require.NoError(t, err)
	require.NoError(t, first.Close())
	_, err = waiting.Read(make([]byte, 1))
	assert.ErrorIs(t, err, syscall.ECONNRESET)
}

func send(l *lab, c net.Conn, text string) {
	_, err := io.WriteString(c, text)
	require.NoError(l, err)
}

// drain reads c to its end, and checks what came and how long that took.
func drain(l *lab, c net.Conn, text string, want error, took time.Duration) {
	l.Helper()
	start := time.Now()
	got, err := io.ReadAll(c)
	assert.ErrorIs(l, err, want)
	assert.Equal(l, text, string(got))
	assert.Equal(l, took, time.Since(start))
}

func TestConnectionInAnOutage(t *testing.T) {
	for name, fail := range outages {
		simulate(t, name+" that passes", func(l *lab) {
			near, far := l.pipe("192.0.2.7:8009")
			time.AfterFunc(2*time.Minute, fail(l))
			send(l, near, "late")
			near.Close()
			drain(l, far, "late", nil, 2*time.Minute)
		})
		simulate(t, name+" that lasts", func(l *lab) {
			near, far := l.pipe("192.0.2.7:8009")
			fail(l)
			send(l, near, "lost")
			drain(l, far, "", syscall.ETIMEDOUT, 150*time.Second)
			drain(l, near, "", syscall.ETIMEDOUT, 750*time.Second)
		})
		simulate(t, name+" that one end outlasts", func(l *lab) {
			near, _ := l.pipe("192.0.2.7:8009")
			time.AfterFunc(5*time.Minute, fail(l))
			send(l, near, "lost")
			drain(l, near, "", syscall.ECONNRESET, 5*time.Minute)
		})
	}
}

func TestResets(t *testing.T) {
	simulate(t, "takeover", func(l *lab) {
		near, _ := l.pipe("192.0.2.7:8009")
		l.AddMachine("partner", "a=192.0.2.7")
		time.AfterFunc(time.Second, func() { send(l, near, "hello") })
		drain(l, near, "", syscall.ECONNRESET, time.Second)
	})
	simulate(t, "firewall", func(l *lab) {
		near, far := l.pipe("192.0.2.7:8009")
		l.SetBlocked("192.0.2.9", true)
		drain(l, near, "", syscall.ECONNRESET, 0)
		drain(l, far, "", syscall.ECONNRESET, 0)
	})
}

func TestStall(t *testing.T) {
	simulate(t, "", func(l *lab) {
		old, oldFar := l.pipe("192.0.2.7:8009")
		l.Stall("192.0.2.9", time.Minute)
		fresh, freshFar := l.pipe("192.0.2.7:8009")
		for _, c := range []net.Conn{old, fresh} {
			send(l, c, "command")
			c.Close()
		}
		drain(l, freshFar, "command", nil, 0)
		drain(l, oldFar, "command", nil, time.Minute)
	})
}

func TestWriteWaitsForTheReader(t *testing.T) {
	simulate(t, "", func(l *lab) {
		near, _ := l.pipe("192.0.2.7:8009")
		require.NoError(l, near.SetWriteDeadline(time.Now().Add(time.Second)))
		n, err := near.Write(make([]byte, 2<<20))
		assert.ErrorIs(l, err, os.ErrDeadlineExceeded)
		assert.Equal(l, 1<<20, n)
	})
}

func TestMistakesPanic(t *testing.T) {
	l := newLab(t)
	for i, mistake := range []func(){
		func() { l.AddMachine("ARRAY") },
		func() { l.AddMachine("") },
		func() { l.AddMachine("x", "192.0.2.1") },
		func() { l.AddMachine("x", "192.0.2.1/24") },
		func() { l.array.SetAddrs("a=192.0.2.256") },
		func() { l.array.SetAddrs("a=") },
		func() { l.array.SetCarrier("c", false) },
		func() { l.Partition("c", l.array) },
		func() { l.SetBlocked("array", true) },
		func() { l.array.SetSubsystems(nvmeoftest.Subsystem{}) },
		func() {
			l.array.SetSubsystems(nvmeoftest.Subsystem{NQN: volume, Namespaces: []nvmeoftest.Namespace{{ANA: "optimised"}}})
		},
		func() { l.server.Mount("/dev/nvme0n1") },
	} {
		assert.Panics(t, mistake, i)
	}
	l.pipe("192.0.2.7:8009") // Nothing was lost.
}
