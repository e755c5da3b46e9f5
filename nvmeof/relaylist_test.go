package nvmeof_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
)

const (
	relayLineA = `{"event":"added","instance":"a","role":"cdc","pull":false,"transport":"tcp","nqn":"nqn.2014-08.org.nvmexpress.discovery","addrs":["192.0.2.1:8009"],"interface":"eth1"}` + "\n"
	relayLineB = `{"instance":"b","addrs":["192.0.2.2:8009"]}` + "\n"
	relayA     = "a cdc [192.0.2.1:8009]"
	relayB     = "b ddc [192.0.2.2:8009]"
)

var relayLists = map[string]string{
	"plain":        relayLineA + relayLineB,
	"BOM and CRLF": "\ufeff" + strings.ReplaceAll(relayLineA+"\n \t\n"+relayLineB, "\n", "\r\n"),
	"CR":           strings.ReplaceAll(relayLineA+relayLineB, "\n", "\r"),
	"UTF-16":       "\xff\xfe" + strings.Join(strings.Split(relayLineA+relayLineB, ""), "\x00") + "\x00",
	"joined files": "\ufeff" + relayLineA + "\ufeff" + strings.TrimSpace(relayLineB),
	"comments":     "# rack 1\n" + relayLineA + "  # rack 2\n" + relayLineB,
	"a watch": relayLineA + `{"instance":"b","addrs":["192.0.2.9:1"]}` + "\n" + `{"instance":"c","addrs":["192.0.2.9:1"]}` + "\n" +
		relayLineB + `{"event":"removed","instance":"c"}`,
}

func relayWrite(t *testing.T, path, text string) string {
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func relayList(t *testing.T, path string) *nvmeof.List {
	list, err := nvmeof.ReadList(path)
	require.NoError(t, err)
	return list
}

func TestRelayListForms(t *testing.T) {
	for name, text := range relayLists {
		synctest.Test(t, func(t *testing.T) {
			path := relayWrite(t, filepath.Join(t.TempDir(), "list"), text)
			assert.Equal(t, []string{relayA, relayB}, relayState(relayList(t, path).Watch(t.Context()))(0), name)
		})
	}
}

func TestRelayListBadLines(t *testing.T) {
	for line, want := range map[string]string{
		`192.0.2.1:8009`:                                         "not a whole JSON object",
		`{"instance":"b",`:                                       "not a whole JSON object",
		`{"instance":"b"}`:                                       `no "addrs"`,
		`{"instance":"b","addrs":["192.0.2.2"]}`:                 "ip:port",
		`{"instance":"b","addrs":["0.0.0.0:1"]}`:                 "unicast address",
		`{"instance":"\n","addrs":["192.0.2.2:1"]}`:              "control characters",
		"{\"instance\":\"caf\xe9\",\"addrs\":[\"192.0.2.2:1\"]}": "not UTF-8",
		`{"instance":"b","role":"king","addrs":["192.0.2.2:1"]}`: "king",
	} {
		_, err := nvmeof.ReadList(relayWrite(t, filepath.Join(t.TempDir(), "list"), relayLineA+"\r\n"+line))
		assert.ErrorContains(t, err, "line 3: ")
		assert.ErrorContains(t, err, want)
	}
}

func TestRelayListFollowsTheFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := relayWrite(t, filepath.Join(t.TempDir(), "list"), relayLineA)
		after := relayState(relayList(t, path).Watch(t.Context()))
		assert.Equal(t, []string{relayA}, after(100*time.Millisecond))

		relayWrite(t, path, "") // as an editor does on its way
		assert.Equal(t, []string{relayA}, after(500*time.Millisecond))
		relayWrite(t, path, relayLineA+relayLineB)
		assert.Equal(t, []string{relayA, relayB}, after(time.Second))

		relayWrite(t, path, "{")
		assert.Regexp(t, `^a [^|]*\|b [^|]*\|[^|]*line 1[^|]*$`, strings.Join(after(time.Minute), "|"))
		require.NoError(t, os.Remove(path))
		assert.Len(t, after(time.Minute), 3, "the list stands, and there is one error")

		relayWrite(t, path, strings.Replace(relayLineB, "8009", "8010", 1))
		assert.Equal(t, []string{"b ddc [192.0.2.2:8010]"}, after(time.Second))
	})
}

func FuzzRelayList(f *testing.F) {
	for _, text := range relayLists {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		list, err := nvmeof.ReadList(relayWrite(t, filepath.Join(t.TempDir(), "list"), text))
		if err != nil {
			require.Regexp(t, `^[^\x00-\x1f]*: line \d+: [^\x00-\x1f]*$`, err.Error())
			return
		}
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			for ev, err := range list.Watch(ctx) {
				require.NoError(t, err)
				require.NotEmpty(t, ev.Controller.Addrs)
				require.LessOrEqual(t, len(ev.Controller.Instance), 63)
			}
		})
	})
}

// The default limit on a log, 64 MiB, is 65,535 entries.
func TestRelayListTakesAFullLog(t *testing.T) {
	entry := `{"nqn":"nqn.2026-01.org.example:` + strings.Repeat("v", 199) + `","transport":"tcp","addr":"192.0.2.7:4420"}`
	line := `{"instance":"cdc1","addrs":["192.0.2.7:8009"],"entries":[` + strings.Repeat(entry+",", 65534) + entry + "]}\n"
	_, err := nvmeof.ReadList(relayWrite(t, filepath.Join(t.TempDir(), "list"), line))
	require.NoError(t, err)
}
