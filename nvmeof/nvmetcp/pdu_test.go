package nvmetcp

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

var bothDigests = framing{headerDigest: true, dataDigest: true}

func TestPDULayout(t *testing.T) {
	f := bothDigests
	f.align = 32
	b := f.append(nil, pduC2HData, flagLast, []byte{0xaa}, []byte("123456789"))
	assert.Equal(t, []byte{7, 7, 24, 32, 45, 0, 0, 0, 0xaa, 0}, b[:10])
	assert.Equal(t, digest(b[:24]), le.Uint32(b[24:]))
	// The digest is the standard check value of CRC-32C.
	assert.Equal(t, "\x00\x00\x00\x00123456789\x83\x92\x06\xe3", string(b[28:]))

	name := make([]byte, nqnFieldLen)
	assert.Equal(t, []byte{0x0b, 3, 10, 14, 0x12, 1, 0, 0}, f.append(nil, pduKDResp, 0, nil, name)[:8])
	assert.Equal(t, []byte{0x0b, 0, 10, 10, 0x0a, 1, 0, 0}, framing{align: 4}.append(nil, pduKDResp, 0, nil, name)[:8])
}

func TestHostAlignment(t *testing.T) {
	h := newRig(t, ServerConfig{}).open()
	h.put(pduICReq, 0, []byte{0, 0, 15}, nil)
	h.get(pduICResp)
	h.ok(connectSQE(0), connectData())
	h.ok(nvme.PropertySet(nvme.PropCC, 1), nil)
	read := getLogSQE(nvme.GetLog{ID: nvme.LogSupported, Offset: 4 * 0x70, Len: 8})
	h.put(pduCommand, 0, read[:], nil)
	p, data := h.get(pduC2HData)
	assert.EqualValues(t, 64, p.header[offDataOffset])
	assert.Equal(t, []byte{1, 0, 7, 0, 1, 0, 1, 0}, data)
}

func TestMalformedPDU(t *testing.T) {
	set := func(b []byte, offset int, v ...byte) []byte { copy(b[offset:], v); return b }
	hello := func() []byte { return framing{}.append(nil, pduICReq, 0, nil, nil) }
	command := func(f framing, n int) []byte { return f.append(nil, pduCommand, 0, []byte{0x18}, make([]byte, n)) }
	data := func(s span, n int) []byte {
		fields := s.marshal()
		return framing{}.append(nil, pduH2CData, 0, fields[:], make([]byte, n))
	}
	fresh := (*rig).open
	plain := func(r *rig) puppet { return r.enabled(framing{}, 0) }
	digests := func(r *rig) puppet { return r.enabled(bothDigests, 0) }
	asked := func(r *rig) puppet { // for 16 bytes of command 0, with tag 1
		h, sqe := plain(r), withData(nvme.NewSQE(nvme.OpDIM), nvme.SGLTransport, 16)
		h.put(pduCommand, 0, sqe[:], nil)
		h.get(pduR2T)
		return h
	}
	for name, c := range map[string]struct {
		host   func(*rig) puppet
		pdu    []byte
		status fatalStatus
		info   uint32
	}{
		"HTTP":                  {fresh, []byte("GET / HTTP/1.1\r\n\r\n"), 1, 0},
		"TLS":                   {fresh, []byte{0x16, 3, 1, 2, 0, 1, 0, 1}, 1, 0},
		"command first":         {fresh, command(framing{}, 0), 2, 0},
		"version":               {fresh, set(hello(), 8, 1), 6, 8},
		"alignment":             {fresh, set(hello(), 10, 32), 1, 10},
		"long ICReq":            {fresh, set(hello(), 4, 132), 1, 4},
		"kickstart, no CDC":     {fresh, set(hello(), 1, 0x80), 6, 1},
		"second ICReq":          {digests, hello(), 2, 0},
		"reserved type":         {plain, set(command(framing{}, 0), 0, 8), 1, 0},
		"a controller's type":   {plain, framing{}.append(nil, pduResponse, 0, nil, nil), 1, 0},
		"KDReq":                 {plain, framing{}.append(nil, pduKDReq, 0, nil, nil), 2, 0},
		"header length":         {plain, set(command(framing{}, 0), 2, 255), 1, 2},
		"length within header":  {plain, set(command(framing{}, 0), 4, 8), 1, 4},
		"length of 4 GiB":       {plain, set(command(framing{}, 4), 4, 255, 255, 255, 255), 5, 0},
		"capsule too large":     {plain, command(framing{}, 8196), 5, 0},
		"data within header":    {plain, set(command(framing{}, 4), 3, 8), 1, 3},
		"data past the end":     {plain, set(command(framing{}, 4), 3, 200), 1, 3},
		"unasked header digest": {plain, command(bothDigests, 0), 1, 1},
		"missing header digest": {digests, command(framing{}, 0), 1, 1},
		"missing data digest":   {digests, command(framing{headerDigest: true}, 4), 1, 1},
		"wrong header digest":   {digests, set(command(bothDigests, 0), 72, 1, 2, 3, 4), 3, 0x04030201},
		"data without R2T":      {plain, data(span{count: 4}, 4), 2, 0},
		"data, other command":   {asked, data(span{cid: 1, tag: 1, count: 4}, 4), 1, 8},
		"data, other tag":       {asked, data(span{tag: 2, count: 4}, 4), 1, 10},
		"data, wrong count":     {asked, data(span{tag: 1, count: 8}, 4), 1, 16},
		"data with a gap":       {asked, data(span{tag: 1, offset: 4, count: 4}, 4), 4, 0},
		"too much data":         {asked, data(span{tag: 1, count: 20}, 20), 4, 0},
		"data over MAXH2CDATA":  {asked, data(span{tag: 1, count: maxH2CData + 4}, maxH2CData+4), 5, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, ServerConfig{Register: acceptAll}, volumes(1)...)
				bystander, h := r.dial(ClientConfig{}), c.host(r)
				h.raw(c.pdu)
				blamed := h.terminated(c.status, c.info)
				assert.Equal(t, c.pdu[:len(blamed)], blamed)
				assert.Equal(t, volumes(1), entriesOf(t, bystander, LogOptions{}))
				synctest.Wait()
				assert.Equal(t, ServerStats{Conns: 1, Accepted: 2, Broken: 1}, r.Stats())
			})
		})
	}
}

func TestTerminationIsNotAnswered(t *testing.T) {
	h := newRig(t, ServerConfig{}).enabled(bothDigests, 0)
	h.put(pduH2CTerm, 0, []byte{1}, make([]byte, 24))
	rest, err := io.ReadAll(h.r)
	require.NoError(t, err)
	assert.Empty(t, rest)
}

func TestWrongDataDigestFailsOnlyTheCommand(t *testing.T) {
	h := newRig(t, ServerConfig{Register: acceptAll}).enabled(bothDigests, 0)
	dim := dimData(Registration{Entries: volumes(1)})
	spoil := func(typ pduType, fields []byte) {
		b := h.append(nil, typ, flagLast, fields, dim)
		b[len(b)-10] ^= 1
		h.raw(b)
		cqe, _ := h.response()
		assert.Equal(t, nvme.StatusTransientFault, cqe.Status())
	}
	inCapsule := withData(nvme.NewSQE(nvme.OpDIM), nvme.SGLInCapsule, len(dim))
	spoil(pduCommand, inCapsule[:])

	fetched := withData(inCapsule, nvme.SGLTransport, len(dim))
	h.put(pduCommand, 0, fetched[:], nil)
	r2t, _ := h.get(pduR2T)
	spoil(pduH2CData, r2t.header[commonLen:])

	h.ok(inCapsule, dim)
}

func TestOverrunQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newRig(t, ServerConfig{Register: acceptAll}).enabled(framing{}, 0)
		sqe := withData(nvme.NewSQE(nvme.OpDIM), nvme.SGLTransport, maxTransfer)
		h.put(pduCommand, 0, sqe[:], nil)
		h.get(pduR2T)
		for range maxQueueEntries {
			h.put(pduCommand, 0, sqe[:], nil)
		}
		h.terminated(fatalSequence, 0)
	})
}

// A proxied connection learns its peer's address from the stream.
type proxied struct{ net.Conn }

func (c proxied) RemoteAddr() net.Addr {
	_, _ = c.Read(make([]byte, 1))
	return c.Conn.RemoteAddr()
}

func TestStalledPeerDelaysNobody(t *testing.T) {
	drip := func(h puppet, b []byte) {
		go func() {
			for i := range b {
				if _, err := h.conn.Write(b[i : i+1]); err != nil {
					return
				}
				time.Sleep(time.Second)
			}
		}()
	}
	keepAlive := nvme.NewSQE(nvme.OpKeepAlive)
	for name, c := range map[string]struct {
		stall func(*rig)
		after time.Duration
	}{
		"says nothing":        {func(r *rig) { r.open() }, defaultTimeout},
		"drips its ICReq":     {func(r *rig) { drip(r.open(), framing{}.append(nil, pduICReq, 0, nil, nil)) }, defaultTimeout},
		"never connects":      {func(r *rig) { r.greet(framing{}) }, defaultTimeout},
		"idles":               {func(r *rig) { r.enabled(framing{}, 0) }, 2 * time.Minute},
		"misses a keep-alive": {func(r *rig) { r.enabled(framing{}, 5*time.Second) }, 5 * time.Second},
		"drips a command": {func(r *rig) {
			drip(r.enabled(framing{}, time.Hour), framing{}.append(nil, pduCommand, 0, keepAlive[:], nil))
		}, defaultTimeout},
		"stops within its data": {func(r *rig) {
			b := framing{}.append(nil, pduCommand, 0, keepAlive[:], make([]byte, 8))
			r.enabled(framing{}, time.Hour).raw(b[:len(b)-1])
		}, defaultTimeout},
		"understates its length": {func(r *rig) {
			f := framing{headerDigest: true}
			b := f.append(nil, pduCommand, 0, keepAlive[:], nil)
			b[offLen] = commonLen
			r.enabled(f, time.Hour).raw(b[:len(b)-1])
		}, defaultTimeout},
		"withholds its address": {func(r *rig) {
			_, conn := pipe()
			r.listener.conns <- proxied{conn}
		}, defaultTimeout},
		"does not read the log": {func(r *rig) {
			sqe := getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 4096})
			r.enabled(framing{}, time.Hour).put(pduCommand, 0, sqe[:], nil)
		}, defaultTimeout},
		"does not read its event": {func(r *rig) {
			sqe := nvme.NewSQE(nvme.OpAsyncEvent)
			r.enabled(framing{}, time.Hour).put(pduCommand, 0, sqe[:], nil)
		}, defaultTimeout},
		"ignores an R2T": {func(r *rig) {
			h, sqe := r.enabled(framing{}, time.Hour), withData(nvme.NewSQE(nvme.OpDIM), nvme.SGLTransport, 9000)
			h.put(pduCommand, 0, sqe[:], nil)
			h.get(pduR2T)
			h.ok(keepAlive, nil)
		}, defaultTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, start := newRig(t, ServerConfig{Register: acceptAll}), time.Now()
				c.stall(r)
				other := r.dial(ClientConfig{})
				require.NoError(t, r.SetEntries(volumes(9)))
				for _, err := range other.Watch(t.Context()) {
					require.NoError(t, err)
					break
				}
				assert.Equal(t, volumes(9), entriesOf(t, other, LogOptions{}))
				assert.Zero(t, time.Since(start))

				time.Sleep(c.after - time.Millisecond)
				assert.Equal(t, 2, r.Stats().Conns)
				time.Sleep(2 * time.Millisecond)
				assert.Equal(t, 1, r.Stats().Conns)
				assert.EqualValues(t, 1, r.Stats().TimedOut)
				time.Sleep(2 * time.Second) // for drip to notice
			})
		})
	}
}
