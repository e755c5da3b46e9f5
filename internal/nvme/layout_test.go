package nvme

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestConnectLayout(t *testing.T) {
	c := Connect{QID: 2, SQSize: 31, NoFlowControl: true, Discovery: true, KeepAlive: 30 * time.Second}
	s := c.SQE()
	s.SetCID(0x0102)
	assert.Equal(t, SQE{0x7f, 0x40, 2, 1, 1, 42: 2, 44: 31, 46: 0x14, 48: 0x30, 49: 0x75}, s)
	assert.Equal(t, c, s.Connect())
	assert.True(t, s.ToController())

	d := ConnectData{Host: fabrics.Host{NQN: "h", ID: fabrics.UUID{7}}, Subsystem: "s", ControllerID: DynamicController}
	wire := [ConnectDataSize]byte{7, 16: 0xff, 17: 0xff, 256: 's', 512: 'h'}
	assert.Equal(t, wire[:], d.Marshal())
	assert.Equal(t, d, ParseConnectData(&wire))
}

func TestGetLogLayout(t *testing.T) {
	g := GetLog{ID: LogDiscovery, LSP: LSPAll, Retain: true, Offset: 1<<32 | 4, Len: 4 * 0x10003}
	s := g.SQE()
	assert.Equal(t, SQE{2, 0x40, 40: 0x70, 41: 0x84, 42: 2, 44: 1, 48: 4, 52: 1}, s)
	assert.Equal(t, g, s.GetLog())
	assert.False(t, s.ToController())
}

func TestSGLLayout(t *testing.T) {
	for d, want := range map[SGL]SQE{
		{Type: SGLTransport, Len: 0x01020304}:                        {32: 4, 3, 2, 1, 39: 0x5a},
		{Type: SGLKeyedInvalidate, Addr: 9, Len: 2, Key: 0x0a0b0c0d}: {24: 9, 32: 2, 35: 0xd, 0xc, 0xb, 0xa, 0x4f},
	} {
		var s SQE
		s.SetSGL(d)
		assert.Equal(t, want, s)
		assert.Equal(t, d, s.SGL())
	}
}

func TestCQELayout(t *testing.T) {
	c := NewCQE(1, 2, 3, StatusConnectParameters|DNR, 0x10100)
	c.SetPhase(true)
	assert.Equal(t, CQE{0, 1, 1, 8: 3, 10: 2, 12: 1, 14: 0x05, 15: 0x83}, c)
	assert.Equal(t, []uint16{1, 2, 3}, []uint16{c.CID(), c.SQID(), c.SQHD()})
	assert.True(t, c.Phase())
	assert.ErrorIs(t, fmt.Errorf("%w", c.Status()), StatusConnectParameters)
	assert.EqualError(t, c.Status(), "invalid connect parameters (status 0x182)")
}

func TestPropertyLayout(t *testing.T) {
	assert.Equal(t, SQE{0x7f, 0x40, 4: 4, 40: 1}, PropertyGet(PropCAP))
	assert.Equal(t, SQE{0x7f, 0x40, 44: 0x14, 48: 1, 50: 0x46}, PropertySet(PropCC, uint64(CCEnable|CCEntrySizes)))
	c := NewCAP(128, 5*time.Second)
	assert.Equal(t, CAP(0x20_0a01_007f), c)
	assert.Equal(t, 128, c.MaxQueueEntries())
	assert.Equal(t, 5*time.Second, c.Timeout())
	assert.Equal(t, CSTSReady|CSTSShutdownDone, (CCEnable | CCShutdown).Status())
}

func TestControllerLayout(t *testing.T) {
	c := Controller{
		1, 2, "serial", "model", "fw", 3, 4, 5, 6, 7, 8, ControllerDiscovery, 9, 10, 11, 12, 13, 14, 26, 27, 28, 29, 15, 16,
		17, 18, 30, 19, 20, 21, "nqn", 22, 23, 24, 25, fabrics.CDC,
	}
	b := c.Marshal()
	for offset, want := range map[int]byte{
		4: 's', 23: ' ', 24: 'm', 64: 'f', 77: 4, 78: 5, 80: 6, 92: 7, 111: 2, 259: 11, 261: 13, 320: 14,
		342: 26, 343: 27, 344: 28, 348: 29, 540: 30,
		514: 17, 536: 21, 768: 'n', 771: 0, 1792: 22, 1796: 23, 1800: 24, 1803: 25, 1806: 2,
	} {
		assert.Equal(t, want, b[offset], "byte %d", offset)
	}
	assert.Equal(t, c, ParseController((*[IdentifySize]byte)(b)))
}

func TestQueueEntriesDoNotAllocate(t *testing.T) {
	ring := make([]byte, SQESize+CQESize)
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		s := (*SQE)(ring)
		*s = GetLog{Len: 4}.SQE()
		s.SetSGL(s.SGL())
		*(*CQE)(ring[SQESize:]) = NewCQE(s.CID(), 0, 0, StatusSuccess, s.GetLog().Len)
	}))
}
