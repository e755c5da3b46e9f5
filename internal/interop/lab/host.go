//go:build interop && linux

package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// A Host is a machine of the lab: a network namespace in which only lo is up,
// and a mount namespace with an empty /run. Its methods fail the test that it
// belongs to; see [Host.For].
type Host struct {
	t    testing.TB
	name string
	pid  int    // a process that holds the namespaces
	root string // of its programs, if not "/"; see [Tree.On]
}

// NewHost makes a host that lasts until the test ends. The name is for logs.
func NewHost(t testing.TB, name string) *Host {
	t.Helper()
	Require(t, "ip", "nsenter", "mount")
	cmd := exec.Command("sh", "-ec", setup+"echo ready; exec sleep infinity")
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
	p := start(t, "host "+name+" (needs root or unshare -r)", cmd)
	p.Expect("^ready$")
	return &Host{t: t, name: name, pid: p.Pid()}
}

// setup prepares new namespaces. Duplicate address detection only adds a wait.
const setup = `mount -t tmpfs run /run
ip link set lo up
echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
`

// Self returns the host that the test itself runs on. It fails the test
// unless [Isolated] or [InGuest] has moved it off the real machine.
func Self(t testing.TB) *Host {
	t.Helper()
	if os.Getenv(envTest) == "" {
		t.Fatal("lab: Self needs Isolated or InGuest")
	}
	return &Host{t: t, name: "self", pid: os.Getpid()}
}

// For returns the same host for use in the subtest t: failures go to t, and
// processes end with it.
func (h *Host) For(t testing.TB) *Host { return &Host{t: t, name: h.name, pid: h.pid, root: h.root} }

// Command returns a command that will run on the host, for callers that need
// its input or environment. See [Host.StartCommand].
func (h *Host) Command(program string, args ...string) *exec.Cmd {
	h.t.Helper()
	if h.root != "" {
		program, args = "chroot", append([]string{h.root, program}, args...)
	}
	Require(h.t, program)
	if h.pid == os.Getpid() {
		return exec.Command(program, args...)
	}
	enter := []string{"--target", strconv.Itoa(h.pid), "--net", "--mount", "--wd=.", "--", program}
	return exec.Command("nsenter", append(enter, args...)...)
}

// StartCommand starts a command made by [Host.Command].
func (h *Host) StartCommand(cmd *exec.Cmd) *Process {
	h.t.Helper()
	return start(h.t, h.name+": "+strings.Join(cmd.Args, " "), cmd).logOnFailure()
}

// Start starts a program on the host.
func (h *Host) Start(program string, args ...string) *Process {
	h.t.Helper()
	return start(h.t, h.label(program, args), h.Command(program, args...)).logOnFailure()
}

// Go starts a [Program] that was given to [Main].
func (h *Host) Go(name string, args ...string) *Process {
	h.t.Helper()
	cmd := h.Command(executable(h.t), args...)
	cmd.Env = append(os.Environ(), envProgram+"="+name)
	return start(h.t, h.label(name, args), cmd).logOnFailure()
}

// Run runs a program, which must succeed, and returns its standard output.
func (h *Host) Run(program string, args ...string) string {
	h.t.Helper()
	p := start(h.t, h.label(program, args), h.Command(program, args...))
	if code := p.Wait(); code != 0 {
		h.t.Fatalf("lab: %s: exit code %d\n%s", p.name, code, tail(p.Output()))
	}
	return p.Stdout()
}

// Try runs a program and returns all its output and its exit code.
func (h *Host) Try(program string, args ...string) (output string, code int) {
	h.t.Helper()
	p := start(h.t, h.label(program, args), h.Command(program, args...))
	code = p.Wait()
	return p.Output(), code
}

// Sh runs a shell script, which stops at its first failure, like [Host.Run].
func (h *Host) Sh(script string) string {
	h.t.Helper()
	return h.Run("sh", "-ec", script)
}

// Bind mounts the file or directory src on dst, for this host only.
func (h *Host) Bind(src, dst string) {
	h.t.Helper()
	h.Run("mount", "--bind", src, dst)
}

// Do calls f on a thread in the host's network namespace. Sockets that f opens
// stay there, but goroutines that it starts run outside: use Do to open a
// socket by IP address, and [Isolated] or [Host.Go] for anything more.
func (h *Host) Do(f func()) {
	h.t.Helper()
	target, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", h.pid))
	check(h.t, err)
	defer target.Close()
	var finished bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // Never unlocked: the thread ends with the goroutine.
		if err = unix.Setns(int(target.Fd()), unix.CLONE_NEWNET); err == nil {
			f()
			finished = true
		}
	}()
	<-done
	check(h.t, err)
	if !finished {
		h.t.FailNow()
	}
}

// The main thread stands for the process in /proc, so Do must not get it.
func init() { runtime.LockOSThread() }

func (h *Host) label(program string, args []string) string {
	return strings.Join(append([]string{h.name + ":", filepath.Base(program)}, args...), " ")
}
