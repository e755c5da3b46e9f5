package softdrive

import (
	"io"
	"os"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// maxPromptSize is the largest transfer that runs on the goroutine that rang the
// doorbell. Above it, copying costs more than waking a worker.
const maxPromptSize = 32 << 10

// A promptAccess says what a medium can do without waiting for a device. It is
// not safe for concurrent use.
type promptAccess struct {
	reader io.ReaderAt // comes up short rather than wait; nil if there is none
	writes bool        // the medium is memory
}

func promptAccessTo(m Medium) promptAccess {
	switch m := m.(type) {
	case *Memory:
		return promptAccess{reader: m, writes: true}
	case *os.File:
		return promptAccessToFile(m)
	}
	return promptAccess{}
}

// promptly runs sqe if it is a small transfer that needs no wait, and reports
// whether it did so with success. If not, a worker runs it from the start.
func (r *runner) promptly(sqe *nvme.SQE) bool {
	access := r.prompt[sqe.NSID()]
	if _, blocks := sqe.Blocks(); access.reader == nil || blocks > maxPromptSize/r.drive.namespaces[sqe.NSID()].BlockSize {
		return false
	}
	switch op := sqe.Opcode(); {
	case op == nvme.OpRead:
	case op == nvme.OpWrite && access.writes && !sqe.FUA() && r.drive.changing.TryLock():
		defer r.drive.changing.Unlock()
	default:
		return false
	}
	return r.command(sqe, access.reader) == nvme.StatusSuccess
}

// patiently runs sqe on a worker. A command that changes a file holds the file's
// lock, perhaps for long, so meanwhile no write is run promptly.
func (r *runner) patiently(sqe *nvme.SQE) nvme.Status {
	if sqe.Opcode() != nvme.OpRead {
		r.drive.changing.RLock()
		defer r.drive.changing.RUnlock()
	}
	return r.command(sqe, nil)
}
