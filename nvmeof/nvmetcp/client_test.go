package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestReadLog(t *testing.T) {
	want := volumes(300) // more than one command, and more than one PDU in each
	want[1].Label = "räck 4"
	want[2].Attributes = []fabrics.Attribute{{Type: 0xff00, Value: []byte("abcd")}}
	hosts := []fabrics.HostEntry{hostEntry()}
	r := newRig(t, ServerConfig{}, want...)
	require.NoError(t, r.SetHostEntries(hosts))
	for i := range 4 {
		c := r.dial(ClientConfig{HeaderDigest: i&1 != 0, DataDigest: i&2 != 0})
		assert.Equal(t, want, entriesOf(t, c, LogOptions{}))
		log, err := c.ReadHostLog(t.Context(), LogOptions{All: true})
		require.NoError(t, err)
		assert.Equal(t, hosts, log.Entries)
		assert.True(t, log.Honored.All)
	}
	_, err := r.dial(ClientConfig{MaxLogSize: 100 << 10}).ReadLog(t.Context(), LogOptions{})
	assert.ErrorIs(t, err, ErrNoResources)
}

func TestEitherNameReachesOneController(t *testing.T) {
	r := newRig(t, ServerConfig{NQN: testNQN, Role: fabrics.CDC, Serial: "S1"})
	r.cfg.Model = "Array\x1b[2J" // which NewServer would refuse
	for i, name := range []fabrics.NQN{"", testNQN} {
		assert.Equal(t, ControllerInfo{
			NQN: testNQN, Role: fabrics.CDC, ID: uint16(i + 1), Persistent: true,
			Model: "Array?[2J", Serial: "S1", Firmware: "1",
		}, r.dial(ClientConfig{NQN: name}).Controller())
	}
	_, err := r.tryDial(ClientConfig{NQN: testNQN + "2"})
	assert.ErrorContains(t, err, `no subsystem "`+testNQN+`2"`)
	assert.EqualValues(t, 3, r.Stats().Accepted, "a wrong name is not retried")
}

func TestLinkLocalEntryTakesOurZone(t *testing.T) {
	entries := volumes(1)
	entries[0].Addr = netip.MustParseAddrPort("[fe80::7%theirs]:4420")
	r := newRig(t, ServerConfig{}, entries...)
	c, err := Dial(t.Context(), netip.MustParseAddrPort("[fe80::1%ours]:8009"), ClientConfig{DialContext: r.listener.dial})
	require.NoError(t, err)
	defer c.Close()
	assert.Equal(t, "[fe80::7%ours]:4420", entriesOf(t, c, LogOptions{})[0].Addr.String())
}

func TestConcurrentCalls(t *testing.T) {
	want := volumes(20)
	c := newRig(t, ServerConfig{Register: func(context.Context, Peer, Registration) error { return nil }}, want...).dial(ClientConfig{})
	var wg sync.WaitGroup
	for range 3 * maxCommands {
		wg.Go(func() {
			log, err := c.ReadLog(t.Context(), LogOptions{})
			assert.NoError(t, err)
			assert.Equal(t, want, log.Entries)
			assert.NoError(t, c.Register(t.Context(), Registration{Entries: want}))
		})
	}
	wg.Wait()
}

// pending returns the events that a new watcher gets at once.
func pending(t *testing.T, c *Client) (events []Event) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	for e, err := range c.Watch(ctx) {
		require.NoError(t, err)
		events = append(events, e)
	}
	return events
}

func TestEveryChangeIsHeard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{})
		c := r.dial(ClientConfig{})
		assert.Empty(t, pending(t, c))
		for i := 1; i < 4; i++ {
			require.NoError(t, r.SetEntries(volumes(10+i)))
			require.NoError(t, r.SetEntries(volumes(i)))
			time.Sleep(time.Hour) // nobody is watching, and only keep-alives flow
			assert.Equal(t, []Event{{LogChanged}}, pending(t, c))
			assert.Equal(t, volumes(i), entriesOf(t, c, LogOptions{}))
			require.NoError(t, r.SetEntries(volumes(i)))
			assert.Empty(t, pending(t, c))
		}
		require.NoError(t, r.SetHostEntries([]fabrics.HostEntry{hostEntry()}))
		assert.Equal(t, []Event{{HostLogChanged}}, pending(t, c))
		r.Refresh()
		assert.ElementsMatch(t, []Event{{LogChanged}, {HostLogChanged}}, pending(t, c))
	})
}

func lastError(events iter.Seq2[Event, error]) (last error) {
	for _, err := range events {
		last = err
	}
	return last
}

func TestWatchEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{})
		assert.ErrorIs(t, lastError(r.dial(ClientConfig{KeepAlive: -1}).Watch(t.Context())), errors.ErrUnsupported)

		c := r.dial(ClientConfig{})
		assert.NoError(t, c.Err())
		time.AfterFunc(time.Minute, func() { c.Close() })
		assert.ErrorIs(t, lastError(c.Watch(t.Context())), net.ErrClosed)
		_, err := c.ReadLog(t.Context(), LogOptions{})
		assert.ErrorIs(t, err, net.ErrClosed)

		c = r.dial(ClientConfig{})
		time.AfterFunc(time.Second, func() { r.Close() })
		assert.ErrorIs(t, lastError(c.Watch(t.Context())), io.EOF)
	})
}

func TestCancelLeavesTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newRig(t, ServerConfig{Register: func(context.Context, Peer, Registration) error {
			time.Sleep(5 * time.Second)
			return nil
		}}, volumes(1)...).dial(ClientConfig{})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		start := time.Now()
		assert.ErrorIs(t, c.Register(ctx, Registration{Entries: volumes(1)}), context.DeadlineExceeded)
		assert.Equal(t, time.Second, time.Since(start))
		assert.Equal(t, volumes(1), entriesOf(t, c, LogOptions{}))
	})
}

func TestBadClientConfig(t *testing.T) {
	r := newRig(t, ServerConfig{})
	for field, configs := range map[string][]ClientConfig{
		"NQN":        {{NQN: "a\nb"}},
		"Host.NQN":   {{Host: fabrics.Host{NQN: fabrics.NQN(strings.Repeat("n", 224))}}},
		"Role":       {{Role: 3}},
		"Timeout":    {{Timeout: -1}},
		"MaxLogSize": {{MaxLogSize: -1}},
		"KeepAlive":  {{KeepAlive: 1}, {KeepAlive: 50 * 24 * time.Hour}},
	} {
		for _, cfg := range configs {
			_, err := r.tryDial(cfg)
			assert.ErrorIs(t, err, fabrics.ErrInvalid, "%+v", cfg)
			assert.ErrorContains(t, err, " "+field)
		}
	}
	_, err := Dial(t.Context(), netip.AddrPort{}, ClientConfig{DialContext: r.listener.dial})
	assert.ErrorIs(t, err, fabrics.ErrInvalid)
	assert.Zero(t, r.Stats().Accepted)
}

// A foreign is a controller unlike ours: it wants data aligned and in small
// PDUs, has no list of logs, and completes reads with the success flag.
type foreign struct {
	id nvme.Controller

	// override may answer a command itself, and reports whether it did.
	override func(p puppet, sqe *nvme.SQE) bool
	wg       sync.WaitGroup
}

func (f *foreign) config(t *testing.T) ClientConfig {
	return ClientConfig{DialContext: func(context.Context, string, string) (net.Conn, error) {
		client, server := pipe()
		t.Cleanup(func() { server.Close(); f.wg.Wait() })
		f.wg.Go(func() { f.serve(puppet{newStream(server, true, time.Hour), t}) })
		return client, nil
	}}
}

func (f *foreign) serve(p puppet) {
	p.get(pduICReq)
	fields := initFields(framing{}, 4096)
	fields[offAlign-commonLen] = 31
	p.put(pduICResp, 0, fields, nil)
	for {
		got, err := p.next(pduCommand)
		if err != nil || p.readData(got, make([]byte, got.dataLen)) != nil {
			return
		}
		if got.dataLen > 0 {
			assert.EqualValues(p.t, 128, got.header[offDataOffset])
		}
		sqe := new(nvme.SQE(got.header[commonLen:]))
		var data []byte
		switch {
		case f.override != nil && f.override(p, sqe), sqe.Opcode() == nvme.OpAsyncEvent:
		case sqe.Opcode() == nvme.OpIdentify:
			data = f.id.Marshal()
		case sqe.Opcode() != nvme.OpGetLogPage:
			p.answer(sqe, nvme.StatusSuccess, 1)
		case sqe.GetLog().ID != nvme.LogDiscovery || sqe.GetLog().LSP != 0:
			p.answer(sqe, nvme.StatusInvalidField, 0)
		default:
			data = nvme.MarshalLog(1, 0, volumes(9))[sqe.GetLog().Offset:][:sqe.GetLog().Len]
		}
		if data != nil {
			assert.LessOrEqual(p.t, len(data), 8192)
			fields := span{cid: sqe.CID(), count: uint32(len(data))}.marshal()
			p.put(pduC2HData, flagLast|flagSuccess, fields[:], data)
		}
	}
}

func (p puppet) answer(sqe *nvme.SQE, status nvme.Status, result uint64) {
	cqe := nvme.NewCQE(sqe.CID(), 0, 0, status, result)
	p.put(pduResponse, 0, cqe[:], nil)
}

func (f *foreign) dial(t *testing.T) *Client {
	c, err := Dial(t.Context(), serverAddr, f.config(t))
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func TestControllerWithoutPersistence(t *testing.T) {
	f := foreign{id: nvme.Controller{MDTS: 1, Role: 9}, override: func(p puppet, sqe *nvme.SQE) bool {
		refuse := sqe.IsFabrics(nvme.FabricsConnect) && sqe.Connect().KeepAlive > 0
		if refuse {
			p.answer(sqe, nvme.StatusConnectParameters|nvme.DNR, uint64(nvme.ConnectFieldKeepAlive))
		}
		return refuse
	}}
	c := f.dial(t)
	assert.Equal(t, ControllerInfo{NQN: fabrics.DiscoveryNQN, ID: 1}, c.Controller())
	assert.Equal(t, volumes(9), entriesOf(t, c, LogOptions{All: true, PortLocal: true}))
	_, err := c.ReadHostLog(t.Context(), LogOptions{})
	assert.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestRegistrationFollowsEachR2T(t *testing.T) {
	var got []byte
	f := foreign{override: func(p puppet, sqe *nvme.SQE) bool {
		if sqe.Opcode() != nvme.OpDIM {
			return false
		}
		for tag, total := uint16(7), int(sqe.SGL().Len); len(got) < total; tag++ {
			fields := span{sqe.CID(), tag, uint32(len(got)), uint32(min(10000, total-len(got)))}.marshal()
			p.put(pduR2T, 0, fields[:], nil)
			for last := false; !last; {
				piece, data := p.get(pduH2CData)
				assert.Equal(t, span{sqe.CID(), tag, uint32(len(got)), uint32(len(data))}, piece.span())
				assert.LessOrEqual(t, len(data), 4096)
				got, last = append(got, data...), piece.has(flagLast)
			}
		}
		p.answer(sqe, nvme.StatusSuccess, 0)
		return true
	}}
	r := Registration{Entries: volumes(20), Entity: testHost.NQN}
	require.NoError(t, f.dial(t).Register(t.Context(), r))
	assert.Equal(t, dimData(r), got)
}

func TestUnusableControllers(t *testing.T) {
	answer := func(match nvme.FabricsType, result uint64) func(puppet, *nvme.SQE) bool {
		return func(p puppet, sqe *nvme.SQE) bool {
			if sqe.IsFabrics(match) {
				p.answer(sqe, nvme.StatusSuccess, result)
			}
			return sqe.IsFabrics(match)
		}
	}
	for want, f := range map[string]*foreign{
		"not a discovery subsystem": {id: nvme.Controller{Type: nvme.ControllerIO}},
		"in-band authentication":    {override: answer(nvme.FabricsConnect, 1<<17)},
		"not ready within 1s":       {override: answer(nvme.FabricsPropertyGet, 0)},
		"fatal error":               {override: answer(nvme.FabricsPropertyGet, uint64(nvme.CSTSFatal))},
		"no answer to Connect":      {override: func(puppet, *nvme.SQE) bool { return true }},
	} {
		synctest.Test(t, func(t *testing.T) {
			_, err := Dial(t.Context(), serverAddr, f.config(t))
			assert.ErrorContains(t, err, want)
		})
	}
}

func TestDialGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		_, err := Dial(t.Context(), serverAddr, ClientConfig{DialContext: func(context.Context, string, string) (net.Conn, error) {
			client, server := pipe()
			go func() { _, _ = io.Copy(io.Discard, server) }()
			return client, nil
		}})
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, defaultTimeout, time.Since(start))
	})
	cfg := new(foreign).config(t)
	cfg.DataDigest = true
	_, err := Dial(t.Context(), serverAddr, cfg)
	assert.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestDeadControllerIsNoticed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// Its KAS is 0, which must not stop the keep-alives.
		start := time.Now()
		f := foreign{override: func(puppet, *nvme.SQE) bool { return time.Since(start) > 0 }}
		c := f.dial(t)
		<-c.Done()
		assert.Equal(t, 15*time.Second+defaultTimeout, time.Since(start))
		assert.ErrorIs(t, c.Err(), os.ErrDeadlineExceeded)
	})
}

func TestClientTerminates(t *testing.T) {
	data := func(flags byte, s span, n int) func(uint16) []byte {
		return func(cid uint16) []byte {
			s.cid += cid
			fields := s.marshal()
			return framing{}.append(nil, pduC2HData, flags, fields[:], make([]byte, n))
		}
	}
	for i, c := range []struct {
		pdu    func(cid uint16) []byte
		status fatalStatus
		info   uint32
	}{
		{data(0, span{cid: 100, count: 4}, 4), fatalHeaderField, offCID},
		{data(0, span{count: 8}, 4), fatalHeaderField, offCount},
		{data(0, span{count: 1028}, 1028), fatalRange, 0},
		{data(0, span{offset: 1<<32 - 4, count: 8}, 8), fatalRange, 0},
		{data(flagSuccess, span{count: 1024}, 1024), fatalHeaderField, offFlags},
		{data(flagLast|flagSuccess, span{count: 4}, 4), fatalSequence, 0},
		{func(cid uint16) []byte {
			fields := span{cid: cid, count: 4}.marshal()
			return framing{}.append(nil, pduR2T, 0, fields[:], nil)
		}, fatalRange, 0},
		{func(uint16) []byte { return framing{}.append(nil, pduICResp, 0, nil, nil) }, fatalSequence, 0},
		{func(uint16) []byte { return slices.Repeat([]byte("HTTP"), 8) }, fatalHeaderField, offType},
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := foreign{override: func(p puppet, sqe *nvme.SQE) bool {
					if sqe.Opcode() != nvme.OpGetLogPage || sqe.GetLog().ID != nvme.LogDiscovery {
						return false
					}
					p.raw(c.pdu(sqe.CID()))
					p.terminated(c.status, c.info)
					return true
				}}
				_, err := f.dial(t).ReadLog(t.Context(), LogOptions{})
				assert.ErrorIs(t, err, ErrProtocol)
				f.wg.Wait()
			})
		})
	}
}
