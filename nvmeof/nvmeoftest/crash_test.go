package nvmeoftest_test

import (
	"io"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

func TestCrash(t *testing.T) {
	simulate(t, "connections are silent, and then reset", func(l *lab) {
		near, far := l.pipe("192.0.2.7:8009")
		boot := l.array.Crash()
		_, err := io.WriteString(far, "last words")
		assert.Error(l, err)
		far.Close()
		require.NoError(l, near.SetReadDeadline(time.Now().Add(time.Minute)))
		_, err = near.Read(make([]byte, 1))
		assert.ErrorIs(l, err, os.ErrDeadlineExceeded)
		boot()
		require.NoError(l, near.SetReadDeadline(time.Time{}))
		_, err = near.Read(make([]byte, 1))
		assert.ErrorIs(l, err, syscall.ECONNRESET)
	})
	simulate(t, "a host notices even a short one", func(l *lab) {
		l.attachDisk(host.Options{})
		boot := l.array.Crash()
		l.array.SetSubsystems(disk)
		l.expect(time.Second, live)
		boot()
		l.expect(0, connecting)
		l.expect(10*time.Second, live)
	})
	simulate(t, "an array loses its subsystems", func(l *lab) {
		l.attachDisk(host.Options{})
		l.array.Crash()()
		l.expect(time.Hour, connecting)
	})
	simulate(t, "a host loses its connections and mounts", func(l *lab) {
		l.attachDisk(host.Options{})
		l.server.Mount("/dev/nvme0n1")
		l.server.Crash()()
		l.expect(0, "")
		l.attachDisk(host.Options{})
		assert.NoError(l, host.Detach(l.onServer(), host.DetachConfig{NQN: volume}))
	})
}
