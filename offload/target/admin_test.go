package target_test

import (
	"encoding/binary"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/nvme/rdmatest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

const enabled = nvme.CCEntrySizes | nvme.CCEnable

func identify(admin rdmatest.Queue, cns nvme.CNS, nsid uint32) *[nvme.IdentifySize]byte {
	var b [nvme.IdentifySize]byte
	admin.Must(nvme.Identify(cns, nsid), b[:])
	return &b
}

func getLog(admin rdmatest.Queue, get nvme.GetLog) []byte {
	b := make([]byte, get.Len)
	admin.Must(get.SQE(), b)
	return b
}

func getFeature(f nvme.Feature, arg uint32) nvme.SQE {
	sqe := nvme.SetFeature(f, arg)
	sqe[0] = byte(nvme.OpGetFeatures)
	return sqe
}

func setCC(cc nvme.CC) nvme.SQE { return nvme.PropertySet(nvme.PropCC, uint64(cc)) }

func requestEvent(t *testing.T, admin rdmatest.Queue) *offloadtest.Call {
	return start(t, admin, offloadtest.Request{SQE: nvme.NewSQE(nvme.OpAsyncEvent)})
}

// A host refuses a second path to a subsystem whose serial number differs.
func TestDefaultSerialIsFixed(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, _ := r.host(alice).Admin()
		assert.Equal(t, "647c4a7545b588b3b50f", nvme.ParseController(identify(admin, nvme.CNSController, 0)).Serial)
	})
}

func TestIdentify(t *testing.T) {
	cfg := target.Config{Serial: "SN42", Model: "Array", QueueDepth: 64, SRQ: offload.SRQConfig{MaxIOSize: 48 << 10}}
	simulate(t, cfg, func(t *testing.T, r *rig) {
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 5, Drive: r.disk.drive, UUID: fabrics.UUID{1, 2}}))
		admin, id := r.host(alice).Admin()
		assert.Equal(t, 64, nvme.CAP(admin.Must(nvme.PropertyGet(nvme.PropCAP), nil)).MaxQueueEntries())
		assert.Equal(t, nvme.Controller{
			Serial: "SN42", Model: "Array", Firmware: "1", NQN: subsystem, CNTLID: id, Type: nvme.ControllerIO,
			Version: uint32(admin.Must(nvme.PropertyGet(nvme.PropVS), nil)),
			MDTS:    3, // rounded down
			CMIC:    3, OAES: nvme.MaskNamespaces, CTRATT: 1, ACL: 3, AERL: 3, FRMW: 3, LPA: 6, KAS: 10,
			SQES: 0x66, CQES: 0x44, MAXCMD: 64, NN: 1024, VWC: 7, SGLS: 0x100005, IOCCSZ: 260, IORCSZ: 1, MSDBD: 1,
		}, nvme.ParseController(identify(admin, nvme.CNSController, 0)))

		assert.Equal(t, []uint32{1, 5}, nvme.ParseNamespaceList(identify(admin, nvme.CNSActiveNamespaces, 0)))
		assert.Equal(t, []uint32{5}, nvme.ParseNamespaceList(identify(admin, nvme.CNSActiveNamespaces, 1)))
		assert.Equal(t, nvme.Namespace{Blocks: 2, BlockSize: 4096, Shared: true, NGUID: [16]byte{1, 2}},
			nvme.ParseNamespace(identify(admin, nvme.CNSNamespace, 5)))
		assert.Equal(t, []byte{3, 16, 0, 0, 1, 2}, identify(admin, nvme.CNSNamespaceDescriptors, 5)[:6])
		assert.Zero(t, *identify(admin, nvme.CNSNamespace, 2))
	})
}

func TestBadAdminCommands(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, _ := r.host(alice).Admin()
		with := func(sqe nvme.SQE, i int, v byte) nvme.SQE { sqe[i] |= v; return sqe }
		health := func(offset, n uint64) nvme.SQE { return nvme.GetLog{ID: nvme.LogHealth, Offset: offset, Len: n}.SQE() }
		for name, c := range map[string]struct {
			sqe    nvme.SQE
			size   int
			status nvme.Status
		}{
			"opcode":            {nvme.NewSQE(0x80), 0, nvme.StatusInvalidOpcode},
			"fabrics type":      {nvme.NewFabricsSQE(nvme.FabricsDisconnect), 0, nvme.StatusInvalidOpcode},
			"property":          {nvme.PropertyGet(0x24), 0, nvme.StatusInvalidField},
			"property's width":  {with(nvme.PropertyGet(nvme.PropCC), 40, 1), 0, nvme.StatusInvalidField},
			"read-only":         {nvme.PropertySet(nvme.PropCSTS, 0), 0, nvme.StatusInvalidField},
			"page size":         {setCC(enabled | 1<<7), 0, nvme.StatusInvalidField},
			"CNS":               {nvme.Identify(0x7f, 0), 4096, nvme.StatusInvalidField},
			"NSID 0":            {nvme.Identify(nvme.CNSNamespace, 0), 4096, nvme.StatusInvalidNamespace},
			"NSID past NN":      {nvme.Identify(nvme.CNSNamespace, 1025), 4096, nvme.StatusInvalidNamespace},
			"inactive":          {nvme.Identify(nvme.CNSNamespaceDescriptors, 2), 4096, nvme.StatusInvalidNamespace},
			"list's start":      {nvme.Identify(nvme.CNSActiveNamespaces, 0xfffffffe), 4096, nvme.StatusInvalidNamespace},
			"short buffer":      {nvme.Identify(nvme.CNSController, 0), 512, nvme.StatusSGLLength},
			"discovery log":     {nvme.GetLog{ID: nvme.LogDiscovery, Len: 4}.SQE(), 4, nvme.StatusInvalidLogPage},
			"log's offset":      {health(516, 4), 4, nvme.StatusInvalidField},
			"log's alignment":   {health(2, 4), 4, nvme.StatusInvalidField},
			"log's length":      {health(0, 16<<30), 4, nvme.StatusInvalidField},
			"log's buffer":      {health(0, 512), 4, nvme.StatusSGLLength},
			"feature":           {getFeature(0x7f, 0), 0, nvme.StatusInvalidField},
			"save":              {with(nvme.SetFeature(nvme.FeatureEvents, 0), 43, 0x80), 0, nvme.StatusNotSaveable},
			"write cache off":   {nvme.SetFeature(nvme.FeatureWriteCache, 0), 0, 0x10e},
			"65,536 I/O queues": {nvme.SetFeature(nvme.FeatureQueues, 0xffff), 0, nvme.StatusInvalidField},
		} {
			_, status := admin.Try(c.sqe, make([]byte, c.size))
			assert.Equal(t, c.status, status, name)
		}
	})
}

func TestFeaturesAndLogs(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		h := r.host(alice)
		h.KeepAlive = time.Minute
		admin, io := h.Connect()
		assert.EqualValues(t, 60_000, admin.Must(getFeature(nvme.FeatureKeepAlive, 0), nil))
		assert.EqualValues(t, 1, admin.Must(getFeature(nvme.FeatureWriteCache, 0), nil))
		assert.EqualValues(t, 1, admin.Must(nvme.NewSQE(nvme.OpAbort), nil))
		var id fabrics.UUID
		admin.Must(getFeature(0x81, 1), id[:])
		assert.Equal(t, h.Identity.ID, id)

		works(t, io, 1)
		health := getLog(admin, nvme.GetLog{ID: nvme.LogHealth, Offset: 32, Len: 1024})
		for _, offset := range []int{0, 16, 32, 48} { // data units and commands, read and written
			assert.EqualValues(t, 1, binary.LittleEndian.Uint64(health[offset:]))
		}
		supported := nvme.SupportedLogs(getLog(admin, nvme.GetLog{ID: nvme.LogSupported, Len: 1024}))
		for id := range 256 {
			_, listed := supported.Lookup(nvme.LogID(id))
			_, status := admin.Try(nvme.GetLog{ID: nvme.LogID(id), Len: 64}.SQE(), make([]byte, 64))
			assert.Equal(t, listed, status.OK(), "log %#x", id)
		}
	})
}

func TestQueuesAreGrantedOnlyIfThereIsRoom(t *testing.T) {
	simulate(t, target.Config{MaxQueues: 4, SRQ: offload.SRQConfig{MaxQPs: 6}}, func(t *testing.T, r *rig) {
		for _, want := range []uint16{4, 2} {
			h := r.host(alice)
			admin, id := h.Admin()
			ask := nvme.SetFeature(nvme.FeatureQueues, 63<<16|63)
			assert.Equal(t, uint64(want-1)*0x10001, admin.Must(ask, nil))
			for qid := range want {
				works(t, h.IO(id, qid+1), 1)
			}
			_, status := admin.Try(ask, nil)
			assert.Equal(t, nvme.StatusSequence, status)
		}
	})
}

func TestResetWaitsForTheDrive(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		h := r.host(alice)
		admin, id := h.Admin()
		io, event := h.IO(id, 1), requestEvent(t, admin)
		r.disk.set(3*time.Second, nil)
		data := random(1, 512)
		require.False(t, ended(start(t, io, offloadtest.Write(1, 0, 1, data))))

		admin.Must(setCC(0), nil)
		assert.Equal(t, data, r.disk.bytes(512))
		assert.True(t, ended(io) && ended(event))
		assert.Zero(t, admin.Must(nvme.PropertyGet(nvme.PropCSTS), nil))
		_, status := admin.Try(nvme.NewSQE(nvme.OpKeepAlive), nil)
		assert.Equal(t, nvme.StatusSequence, status)

		admin.Must(setCC(enabled), nil)
		works(t, h.IO(id, 1), 1)
	})
}

func TestResetWaitsForTheFence(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		admin, io := r.host(alice).Connect()
		r.disk.set(timeout+5*time.Second, nil)
		data := random(1, 512)
		require.False(t, ended(start(t, io, offloadtest.Write(1, 0, 1, data))))

		admin.Must(setCC(0), nil)
		assert.Equal(t, data, r.disk.bytes(512))
	})
}

func TestShutdownFlushes(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, io := r.host(alice).Connect()
		events := r.watch()
		events()
		admin.Must(setCC(enabled|nvme.CCShutdown), nil)
		assert.Equal(t, 1, r.disk.synced())
		assert.True(t, ended(io))
		assert.True(t, nvme.CSTS(admin.Must(nvme.PropertyGet(nvme.PropCSTS), nil)).ShutdownDone())
		admin.Close()
		got := events()
		require.Len(t, got, 1)
		assert.Equal(t, target.HostDisconnected, got[0].Kind)
		assert.NoError(t, got[0].Err)
	})
}

func TestShutdownIsNotCompleteIfTheFlushFails(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, _ := r.host(alice).Connect()
		status := func() nvme.CSTS { return nvme.CSTS(admin.Must(nvme.PropertyGet(nvme.PropCSTS), nil)) }
		r.disk.set(0, syscall.EIO)
		admin.Must(setCC(enabled|nvme.CCShutdown), nil)
		r.disk.set(0, nil)
		assert.Equal(t, nvme.CSTSReady|nvme.CSTSFatal, status())
		admin.Must(setCC(0), nil)
		assert.Zero(t, status())
		assert.ErrorContains(t, r.RemoveNamespace(t.Context(), 1), "flush namespace 1", "the writes stay lost")
	})
}

func TestNamespaceEvents(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, _ := r.host(alice).Admin()
		changed := func(retain bool) []uint32 {
			return nvme.ParseNamespaceList((*[4096]byte)(getLog(admin, nvme.GetLog{ID: nvme.LogChangedNamespaces, Len: 4096, Retain: retain})))
		}
		var calls []*offloadtest.Call
		for range 5 {
			calls = append(calls, requestEvent(t, admin))
		}
		_, status := finish(t, calls[4])
		assert.Equal(t, nvme.StatusEventLimit, status)

		r.add(3)
		assert.False(t, ended(calls[0]), "not yet enabled")
		admin.Must(nvme.SetFeature(nvme.FeatureEvents, uint32(nvme.MaskNamespaces)), nil)
		event, _ := finish(t, calls[0])
		assert.EqualValues(t, 0x040002, event)

		require.NoError(t, r.RemoveNamespace(t.Context(), 1))
		assert.Equal(t, []uint32{1, 3}, changed(true))
		assert.False(t, ended(calls[1]), "masked until the log is read")
		assert.Equal(t, []uint32{1, 3}, changed(false))
		assert.True(t, ended(calls[1]))
		assert.Empty(t, changed(false))
		assert.False(t, ended(calls[2]))
	})
}

func TestDiscovery(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		read := func(admin rdmatest.Queue) nvme.Log[fabrics.Entry] {
			page, err := nvme.LogReader{Chunk: 1024, Get: func(get nvme.GetLog, b []byte) error {
				admin.Must(get.SQE(), b)
				return nil
			}}.Read(nvme.LogDiscovery, 0)
			require.NoError(t, err)
			log, err := nvme.ParseLog(page)
			require.NoError(t, err)
			return log
		}
		persistent := func(nqn fabrics.NQN) (rdmatest.Queue, *offloadtest.Call) {
			h := r.discoverer(nqn)
			h.KeepAlive = time.Hour
			admin, _ := h.Admin()
			admin.Must(nvme.SetFeature(nvme.FeatureEvents, uint32(nvme.MaskDiscovery)), nil)
			return admin, requestEvent(t, admin)
		}
		known, knownEvent := persistent(alice)
		unknown, unknownEvent := persistent(stranger)
		id := nvme.ParseController(identify(known, nvme.CNSController, 0))
		assert.Equal(t, nvme.ControllerDiscovery, id.Type)
		assert.Equal(t, fabrics.DiscoveryNQN, id.NQN)
		_, status := unknown.Try(nvme.Identify(nvme.CNSActiveNamespaces, 0), make([]byte, 4096))
		assert.Equal(t, nvme.StatusInvalidField, status)

		first := read(known)
		assert.Equal(t, []fabrics.Entry{{
			NQN: subsystem, Transport: fabrics.RoCE, Addr: netip.MustParseAddrPort("192.0.2.1:4420"), PortID: 1, AdminQueueSize: 32,
		}}, first.Entries)
		assert.Empty(t, read(unknown).Entries)

		second, err := r.Listen(netip.MustParseAddrPort("[2001:db8::1]:0"))
		require.NoError(t, err)
		event, _ := finish(t, knownEvent)
		assert.EqualValues(t, 0x70f002, event)
		assert.Equal(t, []fabrics.Entry{r.entry, second}, read(known).Entries)
		assert.NotEqual(t, first.Generation, read(known).Generation)
		assert.False(t, ended(unknownEvent))

		require.NoError(t, r.SetHosts([]fabrics.NQN{stranger}))
		assert.True(t, ended(unknownEvent))
		assert.Len(t, read(unknown).Entries, 2)
		assert.Empty(t, read(known).Entries)

		brief, _ := r.discoverer(alice).Admin()
		time.Sleep(2 * time.Minute)
		assert.True(t, ended(brief))
		assert.False(t, ended(known))
	})
}

func TestSlowShutdownOutlastsTheKeepAliveTimeout(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		h := r.host(alice)
		h.KeepAlive = 5 * time.Second
		admin, _ := h.Connect()
		r.disk.set(10*time.Second, nil)
		admin.Must(setCC(enabled|nvme.CCShutdown), nil)
		assert.True(t, nvme.CSTS(admin.Must(nvme.PropertyGet(nvme.PropCSTS), nil)).ShutdownDone())
		time.Sleep(6 * time.Second)
		assert.True(t, ended(admin), "the usual timeout holds again")
	})
}
