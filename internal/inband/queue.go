package inband

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/dhchap"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	maxTimeout = 2 * time.Minute // between two steps, if there is no shorter KATO (§8.3.4.1)

	// After a failure the host has failureGrace to ask for Failure1, and then
	// failureLinger to receive it.
	failureGrace  = 5 * time.Second
	failureLinger = time.Second
)

var errTimeout = fmt.Errorf("the host did not finish authenticating: %w", os.ErrDeadlineExceeded)

// A Queue is the controller's side of authentication on one queue. It is not safe
// for concurrent use. A server calls [Queue.Connect] for the Connect command. It
// then gives each command for which [nvme.SQE.IsAuth] holds to [Queue.Execute], and
// runs any other only if [Queue.Gate] allows.
type Queue struct {
	guard      *Guard
	source     *source
	addr       netip.Addr
	disconnect func(error)

	association fabrics.Association
	lookup      fabrics.CredentialsFunc
	credentials fabrics.Credentials
	timeout     time.Duration
	sequence    sequence

	open      bool
	proof     fabrics.Proof
	successes int
	failure   error
	timer     *time.Timer // disconnects a queue that is not open, or has failed

	exchange *dhchap.Controller // the transaction in progress
	answer   []byte             // for the next Authentication Receive
	deadline time.Time          // of the exchange's next step
}

// A Request is what a [Queue] needs to know of a Connect command.
type Request struct {
	Host, Subsystem fabrics.NQN
	// KeepAlive is the controller's keep-alive timeout, or 0.
	KeepAlive time.Duration
	// Credentials is the subsystem's hook. Nil asks nobody for proof.
	Credentials fabrics.CredentialsFunc
	// Insist overrides [fabrics.Credentials.Optional], as for an I/O queue whose
	// admin queue has authenticated.
	Insist bool
	// TLS is the identity that the connection's handshake proved, if it had one.
	TLS fabrics.PSKIdentity
}

// Connect decides on a host. It returns the bits to add to the result of Connect,
// or the status with which to refuse it and the reason.
func (q *Queue) Connect(ctx context.Context, r Request) (result uint64, _ nvme.Status, _ error) {
	const refused = nvme.StatusConnectHost | nvme.DNR
	q.association.Host, q.association.Subsystem = r.Host, r.Subsystem
	q.lookup, q.timeout = r.Credentials, min(cmp.Or(r.KeepAlive, maxTimeout), maxTimeout)
	secure := r.TLS != fabrics.PSKIdentity{}
	if secure && (r.TLS.Host != r.Host || r.TLS.Subsystem != r.Subsystem) {
		return 0, refused, fmt.Errorf("%w: host %q asks for %q with the TLS key %q", fabrics.ErrAuthentication, r.Host, r.Subsystem, r.TLS)
	}
	q.proof.TLS = secure
	if q.lookup != nil {
		if err := q.refresh(ctx); err != nil {
			return 0, nvme.StatusConnectBusy, err
		}
	}
	switch {
	case q.lookup == nil, q.credentials.Optional && !r.Insist:
		q.open = true
		q.guard.opened(q, q.proof.TLS)
		return 0, nvme.StatusSuccess, nil
	case q.credentials.Host.IsZero():
		return 0, refused, fmt.Errorf("%w for host %q", fabrics.ErrNoSecret, r.Host)
	}
	q.disconnectAfter(q.timeout, errTimeout)
	return nvme.ConnectAuthenticate, nvme.StatusSuccess, nil
}

func (q *Queue) refresh(ctx context.Context) (err error) {
	q.credentials, err = lookUp(ctx, q.lookup, q.association)
	return err
}

func lookUp(ctx context.Context, f fabrics.CredentialsFunc, a fabrics.Association) (fabrics.Credentials, error) {
	c, err := f(ctx, a)
	if err = cmp.Or(err, c.Validate()); err != nil {
		return fabrics.Credentials{}, fmt.Errorf("look up the secrets of host %q: %w", a.Host, err)
	}
	return c, nil
}

// Gate returns the status with which to fail a command other than the two of
// authentication, or success if the command may run.
func (q *Queue) Gate() nvme.Status {
	switch {
	case q.open && q.failure != nil:
		return nvme.StatusOperationDenied // a host may retry on another path
	case !q.open:
		return nvme.StatusAuthRequired | nvme.DNR
	}
	return nvme.StatusSuccess
}

// Proof returns what the host has proved. It holds during a re-authentication.
func (q *Queue) Proof() fabrics.Proof { return q.proof }

// Successes returns how many transactions have succeeded.
func (q *Queue) Successes() int { return q.successes }

// HasSecret reports whether the host that connected has a secret to prove.
func (q *Queue) HasSecret() bool { return !q.credentials.Host.IsZero() }

// Execute runs Authentication Send, whose message is data, or Receive, which fills
// data. Its length is that of [nvme.SQE.AuthLen]. Gate may change, and the caller
// acts on that before it responds. An error is for the log: the queue disconnects by
// itself when it has to.
func (q *Queue) Execute(ctx context.Context, sqe *nvme.SQE, data []byte) (status nvme.Status, err error) {
	if q.lookup == nil {
		return nvme.StatusInvalidOpcode | nvme.DNR, nil
	}
	if q.open && q.failure == nil && time.Now().After(q.deadline) {
		q.exchange, q.answer = nil, nil // a late re-authentication costs only itself
	}
	if sqe.IsFabrics(nvme.FabricsAuthReceive) {
		return q.receive(data), nil
	}
	return q.send(ctx, data)
}

func (q *Queue) send(ctx context.Context, msg []byte) (nvme.Status, error) {
	restart := q.open && dhchap.IsNegotiate(msg)
	switch {
	case q.failure != nil:
		return nvme.StatusOperationDenied | nvme.DNR, nil
	case q.open && q.exchange == nil && dhchap.IsSuccess2(msg) && q.proof.Hash != fabrics.NoHash && !q.proof.Mutual:
		return nvme.StatusSuccess, nil // Linux 6.2 to 6.5 sends it even one way
	case !restart && (q.answer != nil || q.open && q.exchange == nil):
		return nvme.StatusSequence | nvme.DNR, nil
	}
	q.stopTimer() // the host is not to blame for our waits
	if restart || q.exchange == nil {
		if err := q.begin(ctx); err != nil {
			return nvme.StatusInternal, err
		}
	}
	if err := q.guard.compute(ctx, q, func() { q.answer, q.failure = q.exchange.Step(msg) }); err != nil {
		return nvme.StatusInternal, err
	}
	if q.failure != nil {
		q.failure = fmt.Errorf("host %q: %w", q.association.Host, q.failure)
		q.guard.failed(q)
	}
	q.advance()
	return nvme.StatusSuccess, q.failure // the next Receive tells the host
}

// begin starts a transaction. The first has the credentials of Connect.
func (q *Queue) begin(ctx context.Context) error {
	q.exchange, q.answer = nil, nil
	if q.open {
		// The queue's Keep Alive commands wait behind this one.
		ctx, cancel := context.WithTimeout(ctx, q.timeout/2)
		defer cancel()
		if err := q.refresh(ctx); err != nil {
			return err
		}
	}
	if q.proof.Hash == fabrics.NoHash {
		if err := q.guard.pause(ctx, q); err != nil {
			return err
		}
	}
	q.exchange = dhchap.NewController(params(q.association, q.credentials, &q.sequence))
	return nil
}

func (q *Queue) receive(data []byte) nvme.Status {
	switch {
	case q.answer == nil:
		return nvme.StatusSequence | nvme.DNR
	case len(data) < len(q.answer):
		return nvme.StatusInvalidField | nvme.DNR
	}
	clear(data[copy(data, q.answer):])
	q.answer = nil
	q.advance()
	return nvme.StatusSuccess
}

// advance ends the transaction, or gives the host time for its next step.
func (q *Queue) advance() {
	q.deadline = time.Now().Add(q.timeout)
	switch proof, ok := q.exchange.Proof(); {
	case q.failure != nil && q.answer != nil:
		q.disconnectAfter(failureGrace, q.failure)
	case q.failure != nil:
		q.disconnectAfter(failureLinger, q.failure)
	case ok && q.answer == nil:
		q.stopTimer()
		proof.TLS = q.proof.TLS
		q.open, q.proof, q.exchange = true, proof, nil
		q.successes++
		q.guard.opened(q, true)
	case !q.open:
		q.disconnectAfter(q.timeout, errTimeout)
	}
}

func (q *Queue) disconnectAfter(d time.Duration, cause error) {
	q.stopTimer()
	q.timer = time.AfterFunc(d, func() { q.disconnect(cause) })
}

func (q *Queue) stopTimer() {
	if q.timer != nil {
		q.timer.Stop()
	}
}

func (q *Queue) claim() claim { return claim{q.addr, q.association.Host} }

// Close releases q, once its connection has ended. To abandon a first exchange
// counts as a failure.
func (q *Queue) Close() {
	q.stopTimer()
	if q.exchange != nil && q.failure == nil && q.proof.Hash == fabrics.NoHash {
		q.guard.failed(q)
	}
	q.guard.closed(q)
}
