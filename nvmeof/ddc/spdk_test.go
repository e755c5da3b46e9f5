package ddc_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

var le = binary.LittleEndian

// An spdkHost sends the commands that the host of SPDK 24.09 does, with none of this
// module's code. Like that one it compares whole entries.
type spdkHost struct {
	f *fabric

	mu      sync.Mutex
	entries map[string]bool
	lost    int // entries that left the log or changed, each of which would cost a disk
	reads   int
}

// run follows the CDC, and connects again a second after each loss.
func (h *spdkHost) run() {
	for ctx := h.f.Context(); wait.Sleep(ctx, time.Second) == nil; {
		if conn, err := h.f.net.Dialer("192.0.2.9")(ctx, "tcp", cdcA+":8009"); err == nil {
			h.follow(&spdkQueue{Conn: conn, answers: make(chan []byte), events: make(chan struct{}, 4)})
		}
	}
}

func (h *spdkHost) follow(q *spdkQueue) {
	defer q.Close()
	_, _ = q.Write(append([]byte{0, 0, 128, 0, 128}, make([]byte, 123)...))
	go q.receive()
	identity := make([]byte, 1024)
	copy(identity, "0123456789abcdef\xff\xff")
	copy(identity[256:], fabrics.DiscoveryNQN)
	copy(identity[512:], prefix+"spdk")
	q.do(0x7f, 1, identity, 0, 0, 31, 10_000) // Connect
	q.do(0x7f, 4, nil, 0, 1, 0)               // CAP
	q.do(0x7f, 0, nil, 0, 0, 0x14, 0x460001)  // CC
	q.do(0x7f, 4, nil, 0, 0, 0x1c)            // CSTS
	q.do(0x06, 0, nil, 4096, 1)               // Identify
	q.do(0x09, 0, nil, 0, 0x0b, 0x80000000)   // Set Features
	for range 4 {
		q.send(0x0c, 0, nil, 0)
	}
	q.do(0x0a, 0, nil, 0, 0x0f) // Get Features
	for h.read(q) {
		select {
		case _, ok := <-q.events:
			if !ok {
				return
			}
			q.send(0x0c, 0, nil, 0)
		case <-h.f.Context().Done():
			return
		}
	}
}

// read reads the header, the whole log in one command, and the generation again.
func (h *spdkHost) read(q *spdkQueue) bool {
	get := func(n uint32) []byte { return q.do(0x02, 0, nil, n, 0x70|(n/4-1)<<16, (n/4-1)>>16) }
	header := get(1024)
	if header == nil {
		return false
	}
	page, after := get(uint32(1+le.Uint64(header[8:]))*1024), get(8)
	if after == nil {
		return false
	}
	assert.Equal(h.f, header[:8], after, "the read is of one generation")
	entries := make(map[string]bool)
	for e := range slices.Chunk(page[1024:], 1024) {
		entries[string(e)] = true
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for e := range h.entries {
		if !entries[e] {
			h.lost++
		}
	}
	h.entries, h.reads = entries, h.reads+1
	return true
}

type spdkQueue struct {
	net.Conn
	answers chan []byte // nil for a refusal
	events  chan struct{}
}

func (q *spdkQueue) send(opcode, fabricsType byte, out []byte, in uint32, dwords ...uint32) {
	pdu := append(make([]byte, 72), out...)
	copy(pdu, []byte{4, 0, 72, 0, 0, 0, 0, 0, opcode, 0x40, opcode, 0, fabricsType}) // the opcode is the identifier too
	le.PutUint32(pdu[4:], uint32(len(pdu)))
	le.PutUint32(pdu[40:], in+uint32(len(out)))
	if pdu[47] = 0x5a; out != nil {
		pdu[3], pdu[47] = 72, 0x01
	}
	for i, dword := range dwords {
		le.PutUint32(pdu[48+4*i:], dword)
	}
	_, _ = q.Write(pdu) // receive notices a failure
}

func (q *spdkQueue) do(opcode, fabricsType byte, out []byte, in uint32, dwords ...uint32) []byte {
	q.send(opcode, fabricsType, out, in, dwords...)
	return <-q.answers
}

// receive passes on the answers, and keeps the connection alive.
func (q *spdkQueue) receive() {
	defer close(q.answers)
	defer close(q.events)
	keepAlive := time.AfterFunc(5*time.Second, func() { q.send(0x18, 0, nil, 0) })
	defer keepAlive.Stop()
	for data := []byte{}; ; {
		var pdu bytes.Buffer
		if _, err := io.CopyN(&pdu, q, 8); err != nil {
			return
		} else if _, err := io.CopyN(&pdu, q, int64(le.Uint32(pdu.Bytes()[4:]))-8); err != nil {
			return
		}
		switch b := pdu.Bytes(); {
		case b[0] == 7:
			data = append(data, b[b[3]:]...)
		case b[0] != 5:
		case b[20] == 0x18:
			keepAlive.Reset(5 * time.Second)
		case b[20] == 0x0c:
			q.events <- struct{}{}
		case le.Uint16(b[22:])>>1 != 0:
			q.answers <- nil
		default:
			q.answers <- data
			data = []byte{}
		}
	}
}

func TestSPDKSeesNoEntryChangeThroughRestarts(t *testing.T) {
	const entries = 3000
	var exports []ddc.Export
	for i := range entries {
		exports = append(exports, volumes(fmt.Sprint("vol", i))...)
	}
	for _, stateFile := range []bool{false, true} {
		bothWays(t, func(f *fabric) {
			cfg := cdc.Config{StartHold: 8 * time.Second, OwnEntry: true}
			if stateFile {
				store, err := boltstore.Open(filepath.Join(f.TempDir(), "cdc.db"))
				require.NoError(f, err)
				f.Cleanup(func() { store.Close() })
				cfg.Store = store
			}
			c, d, host := f.startCDC(cfg, "a="+cdcA), f.start(ddc.Config{Exports: exports}), &spdkHost{f: f}
			go host.run()
			steady := func(when string, reads int) {
				pass(time.Minute)
				host.mu.Lock()
				defer host.mu.Unlock()
				assert.Equal(f, []int{entries + 1, 0, reads}, []int{len(host.entries), host.lost, host.reads}, when)
			}
			steady("at first", 1)
			require.NoError(f, d.Close())
			steady("with the DDC stopped", 1)
			assert.True(f, f.entries(cdcA, "aware")[1].NotConnected)
			f.start(ddc.Config{Exports: exports})
			steady("with the DDC back", 1)
			require.NoError(f, c.Close())
			pass(time.Minute)
			f.startCDC(cfg, "a="+cdcA)
			steady("with the CDC back", 2)
		})
	}
}
