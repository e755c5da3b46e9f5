package nvmetcp

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/fakedc"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/testnet"
)

// withFake runs test in simulated time, with a way to dial dc.
func withFake(t *testing.T, name string, dc *fakedc.Controller, volumes int, test func(*testing.T, func(ClientConfig) *Client)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			network := testnet.New()
			l := network.Listen(serverAddr.String())[0]
			defer l.Close()
			dc.SetVolumes(volumes)
			go dc.Serve(l)
			test(t, func(cfg ClientConfig) *Client {
				cfg.Host, cfg.DialContext = testHost, network.Dialer(clientAddr.Addr().String())
				c, err := Dial(t.Context(), serverAddr, cfg)
				require.NoError(t, err)
				t.Cleanup(func() { c.Close() })
				return c
			})
		})
	})
}

func requireVolumes(t *testing.T, n int, entries []fabrics.Entry) {
	t.Helper()
	require.Equal(t, n, len(entries))
	for i, e := range entries {
		require.EqualValues(t, fakedc.Volume(i), e.NQN)
	}
}

func failures(dc *fakedc.Controller) int {
	n, _, _ := dc.Counts()
	return n
}

var ownRegistration = Registration{Hosts: []fabrics.HostEntry{hostEntry()}}

func TestEachOptionalStepMayFail(t *testing.T) {
	lacks := map[string]Steps{
		"KATO": StepKeepAlive, "Keep Alive": StepKeepAlive, "log 00h": StepSupportedLogs,
		"log 71h": StepHostLog, "ALLHOSTE": StepAllHosts, "event bit 30": StepHostEvents,
		"Set Features": StepEvents | StepHostEvents, "AER": StepEvents | StepHostEvents,
		"EXTDLPE": StepExtended, "ALLSUBE": StepLogOptions, "RAE": StepRetain,
		"offset": StepOffsets, "long read": StepLongReads, "DIM": StepRegister,
	}
	for step, fails := range fakedc.Steps {
		for way, reaction := range fakedc.Failures {
			want := lacks[step]
			if step == "AER" && reaction == fakedc.Ignore {
				want = 0 // That is how a steady log looks.
			}
			dc := &fakedc.Controller{Fails: fails, Reaction: reaction}
			withFake(t, step+"/"+way+"/alone", dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
				c := dial(ClientConfig{})
				requireVolumes(t, 6, entriesOf(t, c, LogOptions{}))
				time.Sleep(time.Minute)
				requireVolumes(t, 6, entriesOf(t, c, LogOptions{}))
			})

			dc = &fakedc.Controller{Fails: fails, Reaction: reaction}
			withFake(t, step+"/"+way+"/remembered", dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
				memory := new(Memory)
				readOnce := func() Steps {
					c := dial(ClientConfig{Memory: memory})
					defer c.Close()
					assert.Equal(t, step == "DIM", c.Register(t.Context(), ownRegistration) != nil)
					_, err := c.ReadHostLog(t.Context(), LogOptions{All: true})
					assert.Equal(t, step == "log 00h" || step == "log 71h", errors.Is(err, errors.ErrUnsupported), "%v", err)
					entries := entriesOf(t, c, LogOptions{All: true})
					requireVolumes(t, 6, entries)
					assert.Equal(t, step != "log 00h" && step != "EXTDLPE", entries[0].Label == fakedc.Label)
					time.Sleep(time.Minute)
					require.NoError(t, c.Err())
					return c.Lacks()
				}
				readOnce()
				assert.Equal(t, want.String(), readOnce().String())
				before := failures(dc)
				assert.Positive(t, before)
				assert.Equal(t, want.String(), readOnce().String())
				if want != 0 {
					assert.Equal(t, before, failures(dc), "the step is left out")
				}
				time.Sleep(retryStep.First)
				assert.Equal(t, want.String(), readOnce().String())
				assert.Greater(t, failures(dc), before, "the step is tried again")
			})
		}
	}
}

func TestEveryOptionalStepFails(t *testing.T) {
	for way, reaction := range fakedc.Failures {
		for _, spared := range []string{"", "log 00h"} {
			dc := &fakedc.Controller{Reaction: reaction, Fails: func(cmd fakedc.Command) bool {
				for step, fails := range fakedc.Steps {
					if step != "long read" && step != spared && fails(cmd) {
						return true
					}
				}
				return false
			}}
			withFake(t, way, dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
				c := dial(ClientConfig{})
				requireVolumes(t, 6, entriesOf(t, c, LogOptions{All: true}))
				assert.False(t, c.Controller().Persistent)
			})
		}
	}
}

func TestRestartCostsNoStep(t *testing.T) {
	for step, fails := range fakedc.Steps {
		dc := &fakedc.Controller{Fails: fails, Reaction: fakedc.HangUp, Times: 1}
		withFake(t, step, dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
			c := dial(ClientConfig{})
			require.NoError(t, c.Register(t.Context(), ownRegistration))
			_, err := c.ReadHostLog(t.Context(), LogOptions{All: true})
			require.NoError(t, err)
			requireVolumes(t, 6, entriesOf(t, c, LogOptions{All: true}))
			assert.Equal(t, 1, failures(dc))
			assert.Zero(t, c.Lacks())
			assert.True(t, c.Controller().Persistent)
		})
	}
}

func TestOneTimeoutCostsAStepForAMinute(t *testing.T) {
	for step, fails := range fakedc.Steps {
		if step == "Keep Alive" || step == "AER" {
			continue // These are ignored while other commands are answered, which is no stall.
		}
		dc := &fakedc.Controller{Fails: fails, Reaction: fakedc.Ignore, Times: 1}
		withFake(t, step, dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
			cfg := ClientConfig{Memory: new(Memory)}
			c := dial(cfg)
			assert.Equal(t, step == "DIM", c.Register(t.Context(), ownRegistration) != nil)
			_, err := c.ReadHostLog(t.Context(), LogOptions{All: true})
			assert.Equal(t, step == "log 00h", err != nil, "%v", err)
			requireVolumes(t, 6, entriesOf(t, c, LogOptions{All: true}))
			require.Equal(t, 1, failures(dc))

			time.Sleep(time.Minute)
			c = dial(cfg)
			assert.Zero(t, c.Lacks())
			assert.True(t, c.Controller().Persistent)
		})
	}
}

func TestFailureOfEveryReadCostsNoStep(t *testing.T) {
	for way, reaction := range fakedc.Failures {
		dc := &fakedc.Controller{Fails: func(c fakedc.Command) bool { return c.Reads(0x70) }, Reaction: reaction}
		withFake(t, way, dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
			c := dial(ClientConfig{})
			_, err := c.ReadLog(t.Context(), LogOptions{All: true})
			assert.Error(t, err)
			assert.Zero(t, c.Lacks())
		})
	}
}

func TestNewConnectionLosesNoRegistration(t *testing.T) {
	dc := &fakedc.Controller{Fails: fakedc.Steps["EXTDLPE"], Reaction: fakedc.HangUp}
	withFake(t, "host", dc, 1, func(t *testing.T, dial func(ClientConfig) *Client) {
		c := dial(ClientConfig{})
		require.NoError(t, c.Register(t.Context(), ownRegistration))
		requireVolumes(t, 1, entriesOf(t, c, LogOptions{}))
		_, accepted, registered := dc.Counts()
		assert.Equal(t, []int{3, 3}, []int{accepted, registered})
	})
	withFake(t, "DDC", dc, 1, func(t *testing.T, dial func(ClientConfig) *Client) {
		cfg := ClientConfig{Role: fabrics.DDC, Memory: new(Memory)}
		for _, works := range []bool{false, false, true} {
			c := dial(cfg)
			require.NoError(t, c.Register(t.Context(), Registration{Entries: volumes(1)}))
			_, err := c.ReadLog(t.Context(), LogOptions{})
			assert.Equal(t, works, err == nil)
			assert.Equal(t, works, c.Err() == nil, "the DDC learns that it must register again")
		}
	})
}

func TestOldControllerIsAskedForNoOtherLog(t *testing.T) {
	dc := &fakedc.Controller{Old: true, Reaction: fakedc.HangUp, Fails: func(c fakedc.Command) bool {
		return c[0] == fakedc.GetLog && !c.Reads(0x70)
	}}
	withFake(t, "NVMe 1.3", dc, 3, func(t *testing.T, dial func(ClientConfig) *Client) {
		c := dial(ClientConfig{})
		requireVolumes(t, 3, entriesOf(t, c, LogOptions{}))
		dc.SetVolumes(4)
		assert.Equal(t, []Event{{LogChanged}}, pending(t, c))
		assert.Equal(t, StepSupportedLogs, c.Lacks())
		assert.Zero(t, failures(dc))
	})
}

func TestReadLogSeesPastACachedLog(t *testing.T) {
	dc := &fakedc.Controller{Old: true, Caches: true}
	withFake(t, "events", dc, 1, func(t *testing.T, dial func(ClientConfig) *Client) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		var sizes []int
		for log, err := range dial(ClientConfig{}).WatchLog(ctx, LogOptions{}) {
			require.NoError(t, err)
			if sizes = append(sizes, len(log.Entries)); len(sizes) < 3 {
				dc.SetVolumes(len(sizes) + 1)
			}
		}
		assert.Equal(t, []int{1, 2, 3}, sizes)
	})
	dc = &fakedc.Controller{NoEvents: true, Caches: true}
	withFake(t, "polls", dc, 0, func(t *testing.T, dial func(ClientConfig) *Client) {
		c := dial(ClientConfig{})
		for n := range 3 {
			dc.SetVolumes(n)
			requireVolumes(t, n, entriesOf(t, c, LogOptions{}))
		}
	})
}

func TestWatchLogPollsUntilTheFirstEvent(t *testing.T) {
	for name, caches := range map[string]bool{"current log": false, "cached log": true} {
		dc := &fakedc.Controller{Fails: fakedc.Steps["AER"], Reaction: fakedc.Ignore, Old: caches, Caches: caches}
		withFake(t, name, dc, 1, func(t *testing.T, dial func(ClientConfig) *Client) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
			defer cancel()
			time.AfterFunc(100*time.Second, func() { dc.SetVolumes(2) })
			var sizes []int
			for log, err := range dial(ClientConfig{}).WatchLog(ctx, LogOptions{}) {
				require.NoError(t, err)
				sizes = append(sizes, len(log.Entries))
			}
			assert.Equal(t, []int{1, 2}, sizes)
		})
	}
}

func TestWholeLogOrError(t *testing.T) {
	for fault, data := range fakedc.Mishandlings {
		for _, old := range []bool{false, true} {
			withFake(t, fault, &fakedc.Controller{Data: data, Old: old}, 270, func(t *testing.T, dial func(ClientConfig) *Client) {
				c := dial(ClientConfig{})
				requireVolumes(t, 270, entriesOf(t, c, LogOptions{}))
				assert.NotZero(t, c.Lacks()&StepOffsets)
			})
			for _, noOffsets := range []bool{false, true} {
				dc := &fakedc.Controller{Data: data, Old: old, NoOffsets: noOffsets, MDTS: 1}
				withFake(t, fault+"/past MDTS", dc, 70, func(t *testing.T, dial func(ClientConfig) *Client) {
					log, err := dial(ClientConfig{}).ReadLog(t.Context(), LogOptions{})
					assert.Error(t, err)
					assert.Empty(t, log.Entries)
				})
			}
		}
	}
	dc := &fakedc.Controller{NoOffsets: true, Fails: fakedc.Steps["offset"], Reaction: fakedc.HangUp}
	withFake(t, "LPA clear", dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
		requireVolumes(t, 6, entriesOf(t, dial(ClientConfig{}), LogOptions{}))
		assert.Zero(t, failures(dc))
	})
	dc = &fakedc.Controller{Data: func(log []byte, offset, n int) []byte {
		return fakedc.Slice(fakedc.Slice(log, offset, 4096), 0, n)
	}}
	withFake(t, "zeros after 4 KiB", dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
		requireVolumes(t, 6, entriesOf(t, dial(ClientConfig{}), LogOptions{}))
	})
	dc = &fakedc.Controller{Data: func(log []byte, offset, n int) []byte { return fakedc.Slice(log[:3072], offset, n) }}
	withFake(t, "fewer records than NUMREC", dc, 3, func(t *testing.T, dial func(ClientConfig) *Client) {
		_, err := dial(ClientConfig{}).ReadLog(t.Context(), LogOptions{})
		assert.ErrorIs(t, err, nvme.ErrLogIncomplete)
	})
}

func TestHostEventsNeedNoBitOfOAES(t *testing.T) {
	dc := &fakedc.Controller{Fails: fakedc.Steps["event bit 30"], Reaction: fakedc.Perform}
	withFake(t, "log 71h listed", dc, 0, func(t *testing.T, dial func(ClientConfig) *Client) {
		dial(ClientConfig{})
		assert.Equal(t, 1, failures(dc), "Set Features enables the notice")
	})
}

func TestCloseEndsAFallback(t *testing.T) {
	dc := &fakedc.Controller{Fails: fakedc.Steps["offset"], Reaction: fakedc.Ignore}
	withFake(t, "offset ignored", dc, 6, func(t *testing.T, dial func(ClientConfig) *Client) {
		memory := new(Memory)
		c := dial(ClientConfig{Memory: memory})
		time.AfterFunc(time.Second, func() { c.Close() })
		_, err := c.ReadLog(context.Background(), LogOptions{})
		assert.ErrorIs(t, err, c.Err())
		assert.Zero(t, dial(ClientConfig{Memory: memory}).Lacks())
	})
}

func TestHeldLogIsNotIgnored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := time.Now().Add(8 * time.Second)
		f := foreign{id: nvme.Controller{Role: fabrics.CDC, MDTS: 1}, override: func(_ puppet, sqe *nvme.SQE) bool {
			if sqe.Opcode() == nvme.OpGetLogPage && sqe.GetLog().ID == nvme.LogDiscovery {
				time.Sleep(time.Until(release))
			}
			return false
		}}
		cfg := f.config(t)
		cfg.Timeout = 2 * time.Second
		c, err := Dial(t.Context(), serverAddr, cfg)
		require.NoError(t, err)
		defer c.Close()
		assert.Equal(t, volumes(9), entriesOf(t, c, LogOptions{}))
		assert.Zero(t, c.Lacks()&logSteps)
	})
}
