package nvmetcp

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	mdts          = 8 // maxTransfer, as a power of two of 4 KiB pages
	keepAliveStep = time.Second
)

// checkCommand refuses a command that the controller does not support, or that is not allowed in
// its present state.
func (s *session) checkCommand(sqe *nvme.SQE) nvme.Status {
	switch auth := s.checkAuthCommand(sqe); {
	case sqe.IsFabrics(nvme.FabricsConnect) == s.connected:
		return nvme.StatusSequence
	case !auth.OK():
		return auth
	case sqe.Flags()&3 != 0: // fused
		return nvme.StatusInvalidField
	case sqe.Opcode() == nvme.OpFabrics:
		return nvme.StatusSuccess
	case !s.config.Enabled():
		return nvme.StatusSequence
	case sqe.Opcode() == nvme.OpDIM && s.srv.cfg.Register == nil:
		return nvme.StatusInvalidOpcode
	case slices.Contains(zoningOps, sqe.Opcode()):
		return s.checkZoningCommand()
	}
	return nvme.StatusSuccess
}

// perform carries out a command that has passed checkCommand and has all its data. An error
// ends the connection.
func (s *session) perform(sqe *nvme.SQE, data []byte) error {
	return s.work(func() error { return s.dispatch(sqe, data) })
}

func (s *session) dispatch(sqe *nvme.SQE, data []byte) error {
	switch sqe.Opcode() {
	case nvme.OpFabrics:
		switch sqe.FabricsType() {
		case nvme.FabricsConnect:
			return s.connect(sqe, data)
		case nvme.FabricsPropertyGet, nvme.FabricsPropertySet:
			return s.property(sqe)
		case nvme.FabricsAuthSend, nvme.FabricsAuthReceive:
			return s.authenticate(sqe, data)
		}
	case nvme.OpIdentify:
		return s.identify(sqe)
	case nvme.OpGetLogPage:
		return s.getLog(sqe)
	case nvme.OpGetFeatures:
		return s.getFeature(sqe)
	case nvme.OpSetFeatures:
		return s.setFeature(sqe)
	case nvme.OpAsyncEvent:
		return s.awaitEvent(sqe)
	case nvme.OpKeepAlive:
		s.entries.Rest(s.timeout)
		s.hosts.Rest(s.timeout)
		return s.complete(sqe.CID(), nvme.StatusSuccess, 0)
	case nvme.OpAbort:
		const notAborted = 1
		return s.complete(sqe.CID(), nvme.StatusSuccess, notAborted)
	case nvme.OpDIM:
		return s.register(sqe, data)
	case nvme.OpZoningLookup, nvme.OpZoningSend, nvme.OpZoningReceive:
		return s.zoningCommand(sqe, data)
	}
	return s.refuse(sqe, nvme.StatusInvalidOpcode)
}

// connect performs Connect (§6.3).
func (s *session) connect(sqe *nvme.SQE, data []byte) error {
	cmd, params := sqe.Connect(), nvme.ParseConnectData((*[nvme.ConnectDataSize]byte)(data))
	fail := func(status nvme.Status, field nvme.ConnectField, why error) error {
		s.logRefusal("connection", why)
		return errors.Join(errRefused, s.complete(sqe.CID(), status, uint64(field)))
	}
	invalid := func(field nvme.ConnectField, why string) error {
		return fail(nvme.StatusConnectParameters|nvme.DNR, field, errors.New(why))
	}
	switch _, err := fabrics.ParseNQN(string(params.Host.NQN)); {
	case cmd.Format != 0:
		return fail(nvme.StatusConnectFormat|nvme.DNR, 0, errors.New("unknown record format"))
	case cmd.QID != 0:
		return invalid(nvme.ConnectFieldQID, "a discovery controller has no I/O queues")
	case cmd.SQSize == 0 || cmd.SQSize >= maxQueueEntries:
		return invalid(nvme.ConnectFieldSQSize, "impossible queue size")
	case !s.answerAs(params.Subsystem):
		return invalid(nvme.ConnectFieldSubsystem, fmt.Sprintf("unknown subsystem %q", string(params.Subsystem)))
	case err != nil:
		return invalid(nvme.ConnectFieldHostNQN, err.Error())
	case params.ControllerID != nvme.DynamicController:
		return invalid(nvme.ConnectFieldControllerID, "controllers are dynamic")
	}

	s.peer.Host, s.peer.ControllerID = params.Host, s.id
	s.peer.Discovery, s.peer.Persistent = cmd.Discovery, cmd.KeepAlive > 0
	demands, status, err := s.requiredAuth(params.Subsystem, cmd.KeepAlive)
	if err != nil {
		return errors.Join(errRefused, s.complete(sqe.CID(), status, 0))
	}
	if demands == 0 {
		if err := s.admit(); errors.Is(err, ErrNoResources) {
			return fail(nvme.StatusConnectBusy, 0, err)
		} else if err != nil {
			return fail(nvme.StatusConnectHost|nvme.DNR, 0, err)
		}
	}
	s.connected = true
	s.setKeepAlive(cmd.KeepAlive)
	if cmd.NoFlowControl {
		s.head.Store(nvme.NoFlowControl)
	} else {
		s.queueSize = uint32(cmd.SQSize) + 1
		s.head.Store(1)
	}
	return s.complete(sqe.CID(), nvme.StatusSuccess, demands|uint64(s.id))
}

// admit calls the Admit hook for a peer that has finished any authentication, and lets the peer in.
func (s *session) admit() error {
	s.reach(admitting)
	if admit := s.srv.cfg.Admit; admit != nil {
		ctx, cancel := s.hookContext()
		defer cancel()
		if err := admit(ctx, s.peer); err != nil {
			return err
		}
	}
	s.openLogs()
	s.admitted = true
	s.reach(admitted)
	return nil
}

// setKeepAlive rounds d up to the timer's step (§3.9).
func (s *session) setKeepAlive(d time.Duration) {
	s.keepAlive = (d + keepAliveStep - 1).Truncate(keepAliveStep)
}

// property performs Property Get and Property Set.
func (s *session) property(sqe *nvme.SQE) error {
	var result uint64
	switch p, value, ok := sqe.Property(); {
	case !ok:
		return s.refuse(sqe, nvme.StatusInvalidField)
	case sqe.IsFabrics(nvme.FabricsPropertySet):
		if p != nvme.PropCC {
			return s.refuse(sqe, nvme.StatusInvalidField)
		}
		if s.config.Enabled() && !nvme.CC(value).Enabled() {
			s.held = nil // a controller reset (§3.7.2)
			s.resetEvents()
			s.srv.zones.unlockAll(s)
		}
		s.config = nvme.CC(value)
	case p == nvme.PropCAP:
		result = uint64(nvme.NewCAP(maxQueueEntries, 5*time.Second))
	case p == nvme.PropVS:
		result = nvme.Version21
	case p == nvme.PropCC:
		result = uint64(s.config)
	case p == nvme.PropCSTS:
		result = uint64(s.config.Status())
	default:
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	return s.complete(sqe.CID(), nvme.StatusSuccess, result)
}

func (s *session) identify(sqe *nvme.SQE) error {
	if sqe.CNS() != nvme.CNSController {
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	if status := checkBuffer(sqe, nvme.IdentifySize, maxTransfer); !status.OK() {
		return s.refuse(sqe, status)
	}
	cfg := &s.srv.cfg
	id := nvme.Controller{
		NQN: s.name, Type: nvme.ControllerDiscovery, Role: cfg.Role,
		Model: cfg.Model, Serial: cfg.Serial, Firmware: cfg.Firmware,
		CNTLID:  s.id,
		Version: nvme.Version21,
		MDTS:    mdts,
		OAES:    nvme.MaskDiscovery, // there is no bit for the host log (Figure 312)
		AERL:    maxEventRequests - 1,
		LPA:     nvme.LPAEffects | nvme.LPAExtendedData,
		KAS:     uint16(keepAliveStep / (100 * time.Millisecond)),
		MAXCMD:  maxQueueEntries,
		SGLS:    nvme.SGLSSupported | nvme.SGLSOffset | nvme.SGLSTransport,
	}
	return s.deliver(sqe, func(int, int) []byte { return id.Marshal() })
}

func (s *session) getFeature(sqe *nvme.SQE) error {
	const selectMask = 7 << 8 // only the current value can be asked for
	switch f, _ := sqe.Feature(); {
	case sqe.CDW(10)&selectMask != 0:
	case f == nvme.FeatureEvents:
		return s.complete(sqe.CID(), nvme.StatusSuccess, uint64(s.enabledEvents()))
	case f == nvme.FeatureKeepAlive:
		return s.complete(sqe.CID(), nvme.StatusSuccess, uint64(min(s.keepAlive.Milliseconds(), math.MaxUint32)))
	}
	return s.refuse(sqe, nvme.StatusInvalidField)
}

func (s *session) setFeature(sqe *nvme.SQE) error {
	const save = 1 << 31
	switch f, value := sqe.Feature(); {
	case sqe.CDW(10)&save != 0:
		return s.refuse(sqe, nvme.StatusNotSaveable)
	case f == nvme.FeatureEvents && nvme.EventMask(value)&^allEvents == 0:
		s.enableEvents(nvme.EventMask(value))
	case f == nvme.FeatureKeepAlive:
		s.setKeepAlive(time.Duration(value) * time.Millisecond)
	default:
		return s.refuse(sqe, nvme.StatusInvalidField)
	}
	return s.complete(sqe.CID(), nvme.StatusSuccess, 0)
}

// register performs DIM (§5.3.3).
func (s *session) register(sqe *nvme.SQE, data []byte) error {
	s.entries.ShowNCC()
	r, err := parseDIM(Task(sqe.CDW(10)&0xf), data, s.peer.Remote.Addr())
	if status, ok := errors.AsType[nvme.Status](err); ok {
		s.logRefusal("registration", err)
		return s.refuse(sqe, status)
	}
	if len(r.Entries)+len(r.Hosts) == 0 {
		s.log("registration passed over", nvme.ErrNotIP)
		return s.complete(sqe.CID(), nvme.StatusSuccess, 0)
	}
	ctx, cancel := s.hookContext()
	defer cancel()
	if err = s.srv.cfg.Register(ctx, s.peer, r); err == nil {
		return s.complete(sqe.CID(), nvme.StatusSuccess, 0)
	}
	s.logRefusal("registration", err)
	switch {
	case errors.Is(err, ErrDenied):
		return s.refuse(sqe, nvme.StatusOperationDenied)
	case errors.Is(err, ErrNoResources):
		return s.complete(sqe.CID(), nvme.StatusDiscoveryResources, 0)
	case errors.Is(err, fabrics.ErrInvalid):
		return s.refuse(sqe, nvme.StatusInvalidDiscovery)
	}
	return s.complete(sqe.CID(), nvme.StatusInternal, 0)
}
