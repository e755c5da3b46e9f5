package target

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
)

var le = binary.LittleEndian

// Listen serves all subsystems and the discovery log at addr until the server is
// closed, and returns an entry for the discovery subsystem there. It may be called
// for several addresses of the device. The usual port is [fabrics.IOPort], and 0
// picks a free one. A wildcard address is refused, because the log must tell
// hosts where to connect.
func (srv *Server) Listen(addr netip.AddrPort) (fabrics.Entry, error) {
	srv.listening.Lock()
	defer srv.listening.Unlock()
	if srv.ctx.Err() != nil {
		return fabrics.Entry{}, errClosed
	}
	if ip := addr.Addr().Unmap(); !ip.IsValid() || ip.IsUnspecified() || ip.IsMulticast() {
		return fabrics.Entry{}, errorf(syscall.EINVAL, "cannot listen at %v: give one address of the RDMA device", addr)
	}
	l, err := srv.dev.Listen(addr)
	if err != nil {
		return fabrics.Entry{}, err
	}
	port := fabrics.Entry{
		Kind: fabrics.CurrentDiscovery, NQN: fabrics.DiscoveryNQN, Transport: fabrics.RoCE, Addr: l.Addr(), AdminQueueSize: adminDepth,
	}
	if srv.dev.Info().IWARP {
		port.Transport = fabrics.IWARP
	}
	srv.mu.Lock()
	defer srv.mu.Unlock()
	port.PortID = srv.nextPort
	srv.nextPort++
	srv.setPorts(append(srv.ports, port))
	srv.serving.Go(func() { srv.accept(l, port) })
	return port, nil
}

// setPorts needs srv.mu.
func (srv *Server) setPorts(ports []fabrics.Entry) {
	srv.ports = ports
	srv.logChanged(func(host fabrics.NQN) bool { return len(srv.listed(host)) > 0 })
}

func (srv *Server) accept(l *offload.Listener, port fabrics.Entry) {
	defer l.Close()
	for {
		req, err := l.Next(srv.ctx)
		if err == nil {
			srv.admit(req)
			continue
		}
		if srv.ctx.Err() == nil {
			srv.log.Error("listener failed", "addr", port.Addr, "error", err)
			srv.mu.Lock()
			defer srv.mu.Unlock()
			srv.setPorts(slices.DeleteFunc(srv.ports, port.Equal))
			srv.listenErrs = append(srv.listenErrs, errorf(err, "no longer listening"))
			srv.changed.Notify()
		}
		return
	}
}
