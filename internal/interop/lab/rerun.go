//go:build interop && linux

package lab

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Isolated runs the calling test or benchmark again, in a process on a new
// host. It returns true in that process, where [Self] is the host, and false
// in the original one, once the copy has finished:
//
//	if !lab.Isolated(t) {
//		return
//	}
func Isolated(t testing.TB) bool {
	t.Helper()
	if moved(t) {
		return true
	}
	const timeout = 10 * time.Minute
	cmd := NewHost(t, "isolated").Command(executable(t), rerunArgs(t, timeout)...)
	cmd.Env = append(os.Environ(), envTest+"="+t.Name())
	p := start(t, t.Name(), cmd)
	passed := p.waitFor(timeout+Patience) == 0
	report(t, p.Output(), passed)
	return false
}

// moved reports whether this process was started to run t or a parent of t.
func moved(t testing.TB) bool {
	name := os.Getenv(envTest)
	return name != "" && strings.HasPrefix(t.Name()+"/", name+"/")
}

// rerunArgs returns the flags that make the test binary run t alone, keeping
// the user's choice among its subtests.
func rerunArgs(t testing.TB, timeout time.Duration) []string {
	value := func(name string) string { return flag.Lookup(name).Value.String() }
	selector, args := "test.run", []string{"-test.v", "-test.timeout=" + timeout.String()}
	if _, ok := t.(*testing.B); ok {
		selector = "test.bench"
		args = append(args, "-test.run=^$", "-test.benchtime="+value("test.benchtime"))
	}
	levels := strings.Split(t.Name(), "/")
	for i, name := range levels {
		levels[i] = "^" + regexp.QuoteMeta(name) + "$"
	}
	if chosen := strings.Split(value(selector), "/"); len(chosen) > len(levels) {
		levels = append(levels, chosen[len(levels):]...)
	}
	return append(args, fmt.Sprintf("-%s=%s", selector, strings.Join(levels, "/")))
}

// report gives t the outcome of its copy.
func report(t testing.TB, output string, passed bool) {
	t.Helper()
	if !passed {
		t.Fatalf("lab: the moved test failed:\n%s", output)
	}
	if b, ok := t.(*testing.B); ok {
		reportBenchmark(b, output)
		return
	}
	if !strings.Contains(output, "--- PASS: "+t.Name()+" ") {
		t.Fatalf("lab: the moved test did not run:\n%s", output)
	}
	t.Log("\n" + output)
}

// reportBenchmark adopts the metrics of b's copy, and prints the results of
// its sub-benchmarks.
func reportBenchmark(b *testing.B, output string) {
	for b.Loop() { // the copy did the work; without a loop, -benchtime would start another
	}
	b.ReportMetric(0, "ns/op")
	own := regexp.MustCompile("^" + regexp.QuoteMeta(b.Name()) + `(-\d+)?$`)
	for line := range strings.Lines(output) {
		f := strings.Fields(line)
		switch {
		case len(f) < 4 || !strings.HasPrefix(f[0], b.Name()):
		case own.MatchString(f[0]):
			for i := 2; i+1 < len(f); i += 2 {
				if v, err := strconv.ParseFloat(f[i], 64); err == nil {
					b.ReportMetric(v, f[i+1])
				}
			}
		default:
			fmt.Print(line)
		}
	}
}
