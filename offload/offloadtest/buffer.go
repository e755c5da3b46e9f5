package offloadtest

import (
	"errors"
	"math/bits"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A buffer is registered memory that the target may read and write.
type buffer struct {
	b   []byte
	mem *offload.Memory
	mr  verbs.MR
}

// A bufferPool keeps buffers by size, since registering them is slow.
type bufferPool struct {
	hw   verbs.Device
	all  []*buffer
	idle map[int][]*buffer
}

// get returns a buffer of at least n bytes.
func (p *bufferPool) get(n int) (*buffer, error) {
	size := 1 << bits.Len(uint(max(n, 4096)-1))
	if idle := p.idle[size]; len(idle) > 0 {
		p.idle[size] = idle[:len(idle)-1]
		return idle[len(idle)-1], nil
	}
	mem, err := offload.Alloc(size)
	if err != nil {
		return nil, err
	}
	mr, err := p.hw.Register(mem.Bytes(), true)
	if err != nil {
		return nil, errors.Join(err, mem.Close())
	}
	buf := &buffer{b: mem.Bytes(), mem: mem, mr: mr}
	p.all = append(p.all, buf)
	return buf, nil
}

func (p *bufferPool) put(buf *buffer) { p.idle[len(buf.b)] = append(p.idle[len(buf.b)], buf) }

func (p *bufferPool) close() error {
	var errs []error
	for _, buf := range p.all {
		errs = append(errs, buf.mr.Close(), buf.mem.Close())
	}
	return errors.Join(errs...)
}
