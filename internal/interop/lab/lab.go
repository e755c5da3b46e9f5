//go:build interop && linux

package lab

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience is how long the lab waits for something that should happen.
const Patience = 60 * time.Second

const module = "github.com/nvmfkit/nvmfkit"

// The test binary tells copies of itself what they are through these variables.
const (
	envBin     = "NVMFKIT_LAB_BIN"     // directory of built programs
	envProgram = "NVMFKIT_LAB_PROGRAM" // name of the Program to run instead of tests
	envTest    = "NVMFKIT_LAB_TEST"    // name of the test that was moved here
	envGuest   = "NVMFKIT_LAB_GUEST"   // set inside the virtual machine
)

// A Program is Go code that [Host.Go] runs as a process of its own. Its
// context ends on SIGINT or SIGTERM. An error makes the process exit with 1.
type Program func(ctx context.Context, args []string) error

// Main runs the tests and exits. Programs, which may be nil, names the
// functions that [Host.Go] can run.
func Main(m *testing.M, programs map[string]Program) {
	var code int
	var err error
	if name := os.Getenv(envProgram); name != "" {
		err = runProgram(programs[name])
	} else {
		code, err = runTests(m)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func runProgram(p Program) error {
	if p == nil {
		return fmt.Errorf("lab: program %q was not given to lab.Main", os.Getenv(envProgram))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return p(ctx, os.Args[1:])
}

func runTests(m *testing.M) (int, error) {
	if os.Getenv(envBin) != "" {
		return m.Run(), nil
	}
	dir, err := os.MkdirTemp("", "nvmfkit-lab-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	if err := os.Setenv(envBin, dir); err != nil {
		return 0, err
	}
	return m.Run(), nil
}

// Require fails the test unless every named program is installed.
func Require(t testing.TB, programs ...string) {
	t.Helper()
	for _, p := range programs {
		if _, err := exec.LookPath(p); err != nil {
			t.Fatalf("lab: this test needs %s: %v", p, err)
		}
	}
}

// binDir returns the directory that all copies of the test binary share.
func binDir(t testing.TB) string {
	t.Helper()
	dir := os.Getenv(envBin)
	if dir == "" {
		t.Fatal("lab: TestMain must call lab.Main")
	}
	return dir
}

var buildMu sync.Mutex

// Build compiles a main package of this module, such as "examples/ddc", once
// per test binary, and returns the program's path. Flags go to go build. Call
// it before [InGuest] or [Isolated]; the moved test then finds the result.
func Build(t testing.TB, pkg string, flags ...string) string {
	t.Helper()
	bin := filepath.Join(binDir(t), pkg, fmt.Sprintf("_%x", flags), path.Base(pkg))
	buildMu.Lock()
	defer buildMu.Unlock()
	if _, err := os.Stat(bin); err == nil {
		return bin
	}
	if os.Getenv(envGuest) != "" {
		t.Fatalf("lab: build %s before calling InGuest", pkg)
	}
	args := append([]string{"build", "-buildvcs=false", "-o", bin}, flags...)
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	check(t, err)
	cmd := exec.Command("go", args...)
	cmd.Dir = filepath.Join(strings.TrimSpace(string(root)), pkg) // It may be a module of its own.
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("lab: building %s: %v\n%s", pkg, err, out)
	}
	return bin
}

// Eventually fails the test unless cond comes true within [Patience].
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	for start := time.Now(); !cond(); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > Patience {
			t.Fatalf("lab: waited %v for %s", Patience, what)
		}
	}
}

// WriteFile writes a file in a new temporary directory and returns its path.
func WriteFile(t testing.TB, name, content string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(file, []byte(content), 0o644))
	return file
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("lab: %v", err)
	}
}

func executable(t testing.TB) string {
	t.Helper()
	exe, err := os.Executable()
	check(t, err)
	return exe
}
