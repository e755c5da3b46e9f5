package softdrive

import (
	"io"
	"os"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// maxPromptRead is the largest read that runs on the goroutine that rang the
// doorbell. Above it, copying costs more than waking a worker.
const maxPromptRead = 32 << 10

// promptReader returns a reader of m that comes up short rather than wait for
// a device, or nil if there is none. It is not safe for concurrent use.
func promptReader(m Medium) io.ReaderAt {
	switch m := m.(type) {
	case *Memory:
		return m
	case *os.File:
		return cachedReader(m)
	}
	return nil
}

// promptly runs sqe if it is a small read whose data is at hand, and reports
// whether it did so with success.
func (r *runner) promptly(sqe *nvme.SQE) bool {
	reader := r.prompt[sqe.NSID()]
	if _, blocks := sqe.Blocks(); reader == nil || sqe.Opcode() != nvme.OpRead ||
		blocks > maxPromptRead/r.drive.namespaces[sqe.NSID()].BlockSize {
		return false
	}
	return r.command(sqe, reader) == nvme.StatusSuccess
}
