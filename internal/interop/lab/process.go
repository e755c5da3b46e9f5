//go:build interop && linux

package lab

import (
	"bytes"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// A Process is a running program. It is killed when the test that started it
// ends, and its output is logged if that test failed.
type Process struct {
	t    testing.TB
	name string
	cmd  *exec.Cmd
	done chan struct{} // closed once the process has been reaped

	mu     sync.Mutex
	out    bytes.Buffer // standard output and error, interleaved
	stdout bytes.Buffer
	read   int           // how much of out Expect has consumed
	grew   chan struct{} // signaled when out grows
}

// stream feeds one of a process's outputs into its buffers.
type stream struct {
	p      *Process
	stdout bool
}

func (s stream) Write(b []byte) (int, error) {
	s.p.mu.Lock()
	defer s.p.mu.Unlock()
	if s.stdout {
		s.p.stdout.Write(b)
	}
	select {
	case s.p.grew <- struct{}{}:
	default:
	}
	return s.p.out.Write(b)
}

// start runs cmd in a process group of its own.
func start(t testing.TB, name string, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, name: name, cmd: cmd, done: make(chan struct{}), grew: make(chan struct{}, 1)}
	cmd.Stdout, cmd.Stderr = stream{p, true}, stream{p, false}
	cmd.WaitDelay = 5 * time.Second
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid = true
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error)
	go func() {
		// Pdeathsig follows the parent thread, which must therefore stay.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.done)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // Wait reports the exit code.
		}
	}()
	if err := <-started; err != nil {
		t.Fatalf("lab: starting %s: %v", name, err)
	}
	t.Cleanup(p.Kill)
	return p
}

// logOnFailure makes a failed test show the end of the process's output.
func (p *Process) logOnFailure() *Process {
	p.t.Cleanup(func() {
		if out := p.Output(); p.t.Failed() && out != "" {
			p.t.Logf("output of %s:\n%s", p.name, tail(out))
		}
	})
	return p
}

func tail(s string) string { return s[max(0, len(s)-16<<10):] }

// Pid returns the process id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Output returns standard output and standard error so far.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.out.String()
}

// Stdout returns standard output so far.
func (p *Process) Stdout() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.stdout.String()
}

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Expect waits for a line of output that matches the regular expression, and
// returns it. Each call goes on after the line that the last one returned.
func (p *Process) Expect(pattern string) string {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	timeout := time.After(Patience)
	for {
		running := p.Running()
		if line, ok := p.scan(re); ok {
			return line
		}
		if !running {
			p.t.Fatalf("lab: %s ended (%v) without printing %q", p.name, p.cmd.ProcessState, pattern)
		}
		select {
		case <-p.grew:
		case <-p.done:
		case <-timeout:
			p.t.Fatalf("lab: %s did not print %q within %v", p.name, pattern, Patience)
		}
	}
}

func (p *Process) scan(re *regexp.Regexp) (string, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		line, _, ok := bytes.Cut(p.out.Bytes()[p.read:], []byte("\n"))
		if !ok {
			return "", false
		}
		p.read += len(line) + 1
		if re.Match(line) {
			return strings.TrimSuffix(string(line), "\r"), true
		}
	}
}

// Signal sends sig to the process.
func (p *Process) Signal(sig os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatalf("lab: signaling %s: %v", p.name, err)
	}
}

// Wait waits for the process to exit and returns its exit code, which is -1
// if a signal ended it.
func (p *Process) Wait() int {
	p.t.Helper()
	return p.waitFor(Patience)
}

func (p *Process) waitFor(d time.Duration) int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(d):
		p.t.Fatalf("lab: %s still runs after %v:\n%s", p.name, d, tail(p.Output()))
	}
	return p.cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM and returns the exit code.
func (p *Process) Stop() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Kill ends the process and its children with SIGKILL, if it still runs.
func (p *Process) Kill() {
	if p.Running() {
		_ = syscall.Kill(-p.Pid(), syscall.SIGKILL) // It may have just exited.
	}
	<-p.done
}
