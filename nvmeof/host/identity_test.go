package host

import (
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	nqnFile = "etc/nvme/hostnqn"
	idFile  = "etc/nvme/hostid"
	someID  = "0b1f3a5c-1111-4222-8333-444455556666"
)

func identityOf(files map[string]string) (fabrics.Host, error) {
	root := make(fstest.MapFS)
	for name, text := range files {
		root[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return readIdentity(root)
}

func TestHostIDComesFromWhereLibnvmeTakesIt(t *testing.T) {
	const (
		product = "sys/class/dmi/id/product_uuid"
		entry   = "sys/firmware/dmi/entries/1-1/raw"
		tree    = "proc/device-tree/ibm,partition-uuid"
		header  = "\x01\x1b\x01\x00\x01\x02\x03\x04"
	)
	files := map[string]string{
		idFile:  someID,
		nqnFile: "nqn.2014-08.org.example:uuid:AAAAAAAA-1111-4222-8333-444455556666\n",
		product: "bbbbbbbb-1111-4222-8333-444455556666\n",
		entry:   header + "\x33\x22\x11\x00\x55\x44\x77\x66\x88\x99\xaa\xbb\xcc\xdd\xee\xff\x06",
		tree:    "cccccccc-1111-4222-8333-444455556666\x00",

		"sys/firmware/dmi/entries/1-0/raw":  header + strings.Repeat("\x00", 19),
		"sys/firmware/dmi/entries/17-0/raw": strings.Repeat("\x11", 40),
	}
	// Each step spoils the place that gave the ID.
	for _, step := range []struct{ want, file, then string }{
		{someID, idFile, ""},
		{"aaaaaaaa-1111-4222-8333-444455556666", nqnFile, string(me.NQN)},
		{"bbbbbbbb-1111-4222-8333-444455556666", product, "Not Settable\n"},
		{"00112233-4455-6677-8899-aabbccddeeff", entry, header},
		{"cccccccc-1111-4222-8333-444455556666", tree, ""},
		{me.ID.String(), tree, ""},
	} {
		h, err := identityOf(files)
		require.NoError(t, err)
		assert.Equal(t, step.want, h.ID.String())
		assert.EqualValues(t, strings.TrimSpace(files[nqnFile]), h.NQN)
		files[step.file] = step.then
	}
}

func TestAGivenNameKeepsItsUUID(t *testing.T) {
	for _, nqn := range []fabrics.NQN{"nqn.2014-08.org.example:uuid:" + someID, "nqn.2014-08.org.example:uuid:" + someID + ":a"} {
		assert.Equal(t, someID, complete(fabrics.Host{NQN: nqn}).ID.String())
	}
	assert.Equal(t, me, complete(fabrics.Host{NQN: me.NQN}))
}

func TestIdentityFilesAsPeopleSaveThem(t *testing.T) {
	utf16 := func(s string) string { return strings.Join(strings.Split(s, ""), "\x00") + "\x00" }
	for file, value := range map[string]string{nqnFile: string(me.NQN), idFile: someID} {
		want, err := identityOf(map[string]string{file: value})
		require.NoError(t, err)
		for _, text := range []string{
			"\ufeff" + value + "\r\n", "\xff\xfe" + utf16(value+"\r\n"), "\n \n\t" + value + " \n",
			"# rack 1\r" + value + "\r", "\ufeff; rack 1\n// nqn.2020-01.org.example:old\n" + value,
			value + " # rack 1\n", value + "\t; rack 1", value + "\u00a0// rack 1", value + "\n# rack 1\n",
		} {
			got, err := identityOf(map[string]string{file: text})
			require.NoError(t, err, "%q", text)
			assert.Equal(t, want, got, "%q", text)
		}
		for _, text := range []string{"# " + value, "Title\n" + value, `"` + value + `"`, "host=" + value, utf16(value), "\ufeff\ufeff" + value} {
			_, err := identityOf(map[string]string{file: text})
			assert.ErrorIs(t, err, fabrics.ErrInvalid, "%q", text)
			assert.ErrorContains(t, err, "/"+file)
		}
	}
	for _, name := range []fabrics.NQN{"host-1", "nqn.2026-01.org.example:host#1", "nqn.2026-01.org.example:my host"} {
		got, err := identityOf(map[string]string{nqnFile: string(name) + "\n"})
		require.NoError(t, err)
		assert.Equal(t, fabrics.HostFor(name), got)
	}
}
