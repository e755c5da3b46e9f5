// Package exampletest runs an example as a process of its own, for the tests of
// its flags and exit codes, and checks that what it prints is harmless.
package exampletest

import (
	"context"
	"flag"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

const asProgram = "NVMFKIT_RUN_EXAMPLE"

// Main is an example's TestMain. In a process that [Run] started, it calls main.
func Main(m *testing.M, main func()) {
	if os.Getenv(asProgram) != "" {
		flag.CommandLine = flag.NewFlagSet(os.Args[0], flag.ExitOnError) // without those of package testing
		main()
		os.Exit(0)
	}
	goleak.VerifyTestMain(m)
}

// Run runs the example to its end, and returns its exit code and all that it
// printed, which must be harmless. The network is the real one, so args must keep
// it on [Loopback].
func Run(t *testing.T, args ...string) (code int, output string) {
	t.Helper()
	return runUntil(t, "", args)
}

// runUntil is Run, but sends SIGTERM once the example has printed text, if that
// is not empty. Standard input is a pipe that stays open and silent.
func runUntil(t *testing.T, text string, args []string) (code int, output string) {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), asProgram+"=1", "GORACE=atexit_sleep_ms=0")
	var out Terminal
	cmd.Stdout, cmd.Stderr = &out, &out
	_, err = cmd.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	if text != "" {
		out.Await(t, text)
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have ended, which the code shows
	}
	err = cmd.Wait()
	require.NotNil(t, cmd.ProcessState, "%v", err)
	out.CheckHarmless(t)
	return cmd.ProcessState.ExitCode(), out.String()
}

// An Exit is how a command line ends: with Code, having printed Text.
type Exit struct {
	Args string
	Code int
	Text string
	Stop bool // it gets SIGTERM once it has printed Text
}

// CheckExits runs the example with base and then the Args of each case. A failure
// other than a bad flag must take one line.
func CheckExits(t *testing.T, base string, cases []Exit) {
	t.Helper()
	for _, c := range cases {
		var until string
		if c.Stop {
			until = c.Text
		}
		code, out := runUntil(t, until, strings.Fields(base+" "+c.Args))
		assert.Equal(t, c.Code, code, "%q: %s", c.Args, out)
		assert.Contains(t, out, c.Text, "%q", c.Args)
		if c.Code == 1 {
			assert.Equal(t, 1, strings.Count(out, "\n"), "%q: %s", c.Args, out)
		}
	}
}

// CheckFlags holds the example to its flags, on which scripts depend. They are
// given in order, as "-name" or "-name VALUE", with commas between them.
func CheckFlags(t *testing.T, want string) {
	t.Helper()
	code, out := Run(t, "-h")
	assert.Zero(t, code)
	var got []string
	for _, m := range regexp.MustCompile(`(?m)^  (-[^\t\r\n]+)`).FindAllStringSubmatch(out, -1) {
		got = append(got, m[1])
	}
	assert.Equal(t, want, strings.Join(got, ", "))
}

// Loopback returns the name of the loopback interface.
func Loopback(t *testing.T) string {
	t.Helper()
	links, err := net.Interfaces()
	require.NoError(t, err)
	i := slices.IndexFunc(links, func(l net.Interface) bool { return l.Flags&net.FlagLoopback != 0 })
	require.GreaterOrEqual(t, i, 0, "no loopback interface")
	return links[i].Name
}
