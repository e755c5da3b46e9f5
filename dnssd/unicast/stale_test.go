package unicast

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// loseReply has the server apply the next update in silence, and call then.
func (f *fake) loseReply(then func()) {
	f.setHook(func(r *request) {
		if r.isUpdate() {
			r.reply, f.hook = nil, nil
			then()
		}
	})
}

// canceledInFlight returns a context that ends once the next update has been applied.
func (f *fake) canceledInFlight() context.Context {
	ctx, cancel := context.WithCancel(f.t.Context())
	f.loseReply(cancel)
	return ctx
}

func TestUpdatesOfUnknownOutcomeLeaveNothing(t *testing.T) {
	moved := on("crate", service("b"))
	moved.Subtypes = []string{"_pull"}

	bubble(t, "a canceled Publish", func(t *testing.T) {
		f := newFake(t, "")
		_, err := f.client().Publish(f.canceledInFlight(), moved)
		assert.ErrorIs(t, err, context.Canceled)
		assert.Empty(t, f.dump())
	})
	bubble(t, "a Publish whose replies are not signed", func(t *testing.T) {
		f := newFake(t, "")
		f.setHook(func(r *request) { r.secret = "" })
		_, err := f.client().Publish(t.Context(), moved)
		assert.ErrorIs(t, err, ErrBadSignature)
		assert.Empty(t, f.dump())
	})
	bubble(t, "a canceled Update is undone", func(t *testing.T) {
		f := newFake(t, "")
		p := publish(t, f.client(), service("a"))
		assert.ErrorIs(t, p.Update(f.canceledInFlight(), moved), context.Canceled)
		sleep(0)
		assert.Equal(t, plain, f.dump())
		assert.ErrorIs(t, p.Update(f.canceledInFlight(), on("crate", service("a"))), context.Canceled)
		sleep(0)
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "a rename that Close cuts short", func(t *testing.T) {
		f := newFake(t, "")
		c := f.client()
		p := publish(t, c, service("a"))
		f.loseReply(c.cancel)
		assert.Error(t, p.Update(t.Context(), moved))
		require.NoError(t, c.Close())
		assert.Empty(t, f.dump())
	})
	bubble(t, "a rename that is sent again", func(t *testing.T) {
		f := newFake(t, "")
		p := publish(t, f.client(), moved)
		f.loseReply(func() {})
		require.NoError(t, p.Update(t.Context(), service("a")))
		sleep(2 * time.Second)
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "a name that is replaced before it is sent again", func(t *testing.T) {
		f := newFake(t, "")
		f.loseReply(func() {})
		p := publish(t, f.client(), moved)
		require.NoError(t, p.Update(t.Context(), service("a")))
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "a former name that another publication has taken", func(t *testing.T) {
		f := newFake(t, "")
		c := f.client()
		p := publish(t, c, service("a"))
		f.setHook(func(r *request) { r.reply, r.apply = nil, false })
		require.NoError(t, p.Update(t.Context(), moved))
		f.setHook(nil)
		publish(t, c, service("a"))
		require.NoError(t, p.Close())
		assert.Equal(t, plain, f.dump())
	})
}

func TestHostChangesWithLostRepliesLeaveNothing(t *testing.T) {
	for name, finish := range map[string]func(*testing.T, *fake, dnssd.Publication){
		"sent again": func(t *testing.T, f *fake, _ dnssd.Publication) {
			sleep(5 * time.Second)
			assert.Equal(t, plain, f.dump())
		},
		"closed": func(t *testing.T, f *fake, p dnssd.Publication) {
			require.NoError(t, p.Close())
			assert.Empty(t, f.dump())
		},
	} {
		bubble(t, name, func(t *testing.T) {
			f := newFake(t, "")
			p := publish(t, f.client(), on("first", service("a")))
			for _, host := range []string{"middle", "box"} {
				f.loseReply(func() {})
				require.NoError(t, p.Update(t.Context(), on(host, service("a"))))
			}
			finish(t, f, p)
		})
	}
}

func TestWithdrawalWaitsForTheServer(t *testing.T) {
	for want, fail := range map[error]func(*request){
		ErrUnreachable:   func(r *request) { r.reply, r.apply = nil, false },
		ErrServerFailure: func(r *request) { r.fail(dns.RcodeServerFailure) },
	} {
		for _, passed := range []int{0, 1} { // the instance goes first, and then its host
			bubble(t, fmt.Sprint(want, " after ", passed), func(t *testing.T) {
				f := newFake(t, "")
				p := publish(t, f.client(), service("a"))
				f.setHook(func(r *request) {
					if passed == 0 {
						fail(r)
					} else if r.isUpdate() {
						passed--
					}
				})
				assert.ErrorIs(t, p.Close(), want)
				sleep(time.Minute)
				f.setHook(nil)
				sleep(time.Minute)
				assert.Empty(t, f.dump())
			})
		}
	}
}

func TestHostIsLeftAfterTheInstanceWasDeleted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, "")
		p := publish(t, f.client(), on("first", service("a")))
		f.mu.Lock()
		f.records = slices.DeleteFunc(f.records, func(rr dns.RR) bool { return rr.Header().Name == "a._x._tcp.example.org." })
		f.mu.Unlock()
		require.NoError(t, p.Update(t.Context(), service("a")))
		assert.Equal(t, plain, f.dump())
	})
}

// Whatever requests and replies were lost, the zone ends as if none had been.
func TestRandomLosses(t *testing.T) {
	for seed := range uint64(40) {
		bubble(t, fmt.Sprint(seed), func(t *testing.T) {
			steps, losses := rand.New(rand.NewPCG(seed, 1)), rand.New(rand.NewPCG(seed, 2))
			f := newFake(t, "")
			c := f.client()
			f.setHook(func(r *request) {
				switch losses.IntN(6) {
				case 0:
					r.reply, r.apply = nil, false
				case 1, 2:
					r.reply = nil
				}
			})
			var live [2]dnssd.Publication
			var wanted [2]dnssd.Service
			for range 8 {
				i := steps.IntN(len(live))
				s := on(fmt.Sprint("host", steps.IntN(4)), service(fmt.Sprint("s", steps.IntN(3))))
				s.Subtypes = []string{fmt.Sprint("_sub", steps.IntN(3))}
				ctx, cancel := context.WithTimeout(t.Context(), time.Second<<steps.IntN(8))
				var err error
				switch {
				case live[i] == nil:
					live[i], err = c.Publish(ctx, s)
				case steps.IntN(5) == 0:
					if err := live[i].Close(); err != nil {
						require.ErrorIs(t, err, ErrUnreachable)
					}
					live[i] = nil
				default:
					err = live[i].Update(ctx, s)
				}
				if cancel(); err == nil {
					wanted[i] = s
				} else if live[1-i] == nil || wanted[1-i].Instance != s.Instance || !errors.Is(err, ErrConflict) {
					require.ErrorIs(t, err, context.DeadlineExceeded, "only a name in use or the deadline may fail a call")
				}
			}
			f.setHook(nil)
			sleep(2 * time.Minute)

			sound := newFake(t, "")
			other := sound.client()
			for i, p := range live {
				if p != nil {
					publish(t, other, wanted[i])
				}
			}
			assert.Equal(t, sound.dump(), f.dump())
			require.NoError(t, c.Close())
			assert.Empty(t, f.dump())
		})
	}
}
