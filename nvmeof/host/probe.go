package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"
)

var errNoAnswer = errors.New("no answer")

// probe finds out whether p answers, and posts that. An RDMA portal is asked over
// TCP too: a refusal shows that its address is up.
func (a *attacher) probe(ctx context.Context, p *portal) {
	rdma, limit := p.addr.Transport.IsRDMA(), commandTimeout
	if rdma {
		limit = 2 * latePaths
	}
	attempt, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := a.probeDial(attempt, p)
	if ctx.Err() != nil {
		return
	}
	if attempt.Err() != nil {
		err = fmt.Errorf("%w in %v", errNoAnswer, limit)
	}
	a.events <- func() {
		switch {
		case err == nil, rdma && errors.Is(err, syscall.ECONNREFUSED):
			p.answered = true
		case rdma:
			p.silent = true
		case p.conn == nil:
			p.err = err
		}
	}
}

// probeDial connects to p as the kernel would. Over TCP it also sends something that needs an
// answer, since the kernel of a target that hangs still accepts connections.
func (a *attacher) probeDial(ctx context.Context, p *portal) error {
	dial := a.cfg.DialContext
	if dial == nil {
		dial = binding{p.options.Link, p.options.LocalAddr}.dial
	}
	conn, err := dial(ctx, "tcp", p.addr.Addr.String())
	if err != nil {
		return err
	}
	defer conn.Close()
	if p.addr.Transport.IsRDMA() {
		return nil
	}
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	// An ICReq has type 0, and 128 for both lengths. An ICResp is as long.
	request, answer := (&[128]byte{2: 128, 4: 128})[:], make([]byte, 128)
	if p.options.encrypts() && !p.options.Concat {
		// An empty ClientHello gets a record with an alert (RFC 8446 §6.2), and needs no key.
		request, answer = []byte{22, 3, 1, 0, 4, 1, 0, 0, 0}, answer[:7]
	}
	if _, err = conn.Write(request); err == nil {
		_, err = io.ReadFull(conn, answer)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	return nil // A portal that closes the connection will not delay the kernel either, and the kernel reports why.
}
