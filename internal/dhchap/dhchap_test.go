package dhchap

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

var (
	secretA, _ = fabrics.ParseSecret("DHHC-1:01:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:")
	secretB, _ = fabrics.ParseSecret("DHHC-1:02:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8gISIjJCUmJygpKissLS4vcSEgBQ==:")
)

// params returns both ways' inputs, with randomness that follows from seed.
func params(seed byte, h fabrics.Hash, g fabrics.DHGroup) Params {
	source := rand.NewChaCha8([32]byte{seed})
	return Params{
		Host: "nqn.psk-test-host", Subsystem: "nqn.psk-test-subsys", Sequence: 1 + uint32(seed),
		Credentials: fabrics.Credentials{Host: secretA, Controller: secretB, Hashes: []fabrics.Hash{h}, Groups: []fabrics.DHGroup{g}},
		random:      func(b []byte) { _, _ = source.Read(b) },
	}
}

type outcome struct {
	messages         [][]byte
	host, controller fabrics.Proof
	failure          *Failure // the first
}

// run passes messages between the two until neither has more. Edit may replace message i.
func run(host, controller Params, edit func(i int, msg []byte) []byte) (o outcome) {
	h, msg := NewHost(host, 0x0a0b)
	c := NewController(controller)
	for i := 0; msg != nil; i++ {
		if edit != nil {
			msg = edit(i, msg)
		}
		o.messages = append(o.messages, msg)
		var err error
		if msg, err = [...]func([]byte) ([]byte, error){c.Step, h.Step}[i%2](msg); err != nil && o.failure == nil {
			o.failure = err.(*Failure) //nolint:errorlint // Step promises the type.
		}
	}
	o.host, _ = h.Proof()
	o.controller, _ = c.Proof()
	return o
}

func replace(n int, with []byte) func(int, []byte) []byte {
	return func(i int, msg []byte) []byte {
		if i == n {
			return with
		}
		return msg
	}
}

func (o outcome) failed(t *testing.T, want Explanation) {
	t.Helper()
	require.NotNil(t, o.failure)
	assert.Equal(t, want, o.failure.Explanation, o.failure)
	assert.ErrorIs(t, o.failure, fabrics.ErrAuthentication)
	assert.Zero(t, o.controller)
	assert.Zero(t, o.host)
}

func TestVectors(t *testing.T) {
	draws := func(values ...[]byte) func([]byte) {
		return func(b []byte) { copy(b, values[0]); values = values[1:] }
	}
	fill := func(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }
	for g, want := range map[fabrics.DHGroup][2]string{
		fabrics.NullGroup: {"5045c8a201c5742a928955d0f5f2a2ae85d3b3202cb539c87c523ac9f34e00f1", "9930d6c792cc47f1d8297515dc6604ea3767074076a648b16f42da084fa558bb"},
		// The shared value starts with a zero byte.
		fabrics.FFDHE2048: {"5f7aa787ca2998caa803a3e0899675242d423020e718562668a35c6a281ca231", "cd37647b20e9e61ef0296943723410b47f1c890f8568344d8f876f6436bf04a8"},
	} {
		h, c := params(1, fabrics.SHA256, g), params(2, fabrics.SHA256, g)
		c.Sequence, c.random = 0x01020304, draws(fill(0x11, 32), fill(0xaa, 32))
		h.Sequence, h.random = 0x05060708, draws(fill(0x22, 32), append(fill(0xbb, 30), 0xbc, 0xf2))
		o := run(h, c, nil)
		require.Nil(t, o.failure)
		assert.Equal(t, want, [2]string{hex.EncodeToString(o.messages[2][16:48]), hex.EncodeToString(o.messages[3][16:])})
	}
}

func TestGroups(t *testing.T) {
	for i, want := range []string{"9cd3b7f336872f46", "0eaf67db3a839156", "4648414224ac881b", "227ac9066b3ddd9e", "770b14efaf6f0499"} {
		g := groupOf(fabrics.DHGroup(i + 1))
		sum := sha256.Sum256(g.prime.Bytes())
		assert.Equal(t, want, hex.EncodeToString(sum[:8]))
		p := params(byte(i), 0, 0)
		size := 8 * len(g.p)
		for _, base := range [][]byte{generator, p.draw(size - 1), new(big.Int).Sub(g.prime, big.NewInt(2)).Bytes()} {
			for _, exponent := range [][]byte{{0}, {0xff, 0xff}, p.draw(8)} {
				want := new(big.Int).Exp(new(big.Int).SetBytes(base), new(big.Int).SetBytes(exponent), g.prime)
				assert.Equal(t, want.FillBytes(make([]byte, size)), g.exp(base, exponent))
			}
		}
	}
}

func TestEveryHashAndGroup(t *testing.T) {
	for hash := fabrics.SHA256; hash <= fabrics.SHA512; hash++ {
		for g := range fabrics.FFDHE8192 + 1 {
			want := fabrics.Proof{Hash: hash, Group: g, Mutual: (int(hash)+int(g))%2 == 0}
			h := params(1, hash, g)
			h.Credentials.Hashes, h.Credentials.Groups = nil, nil
			if !want.Mutual {
				h.Credentials.Controller = fabrics.Secret{}
			}
			o := run(h, params(2, hash, g), nil)
			assert.Equal(t, [2]fabrics.Proof{want, want}, [2]fabrics.Proof{o.host, o.controller})
		}
	}
}

func TestDisagreements(t *testing.T) {
	other := fabrics.NewSecret(fabrics.NoHash)
	for name, test := range map[string]struct {
		want Explanation
		edit func(controller *Params)
	}{
		"host's secret":          {Failed, func(p *Params) { p.Credentials.Host = other }},
		"controller's secret":    {Failed, func(p *Params) { p.Credentials.Controller = other }},
		"no controller's secret": {Failed, func(p *Params) { p.Credentials.Controller = fabrics.Secret{} }},
		"no secrets":             {Failed, func(p *Params) { p.Credentials = fabrics.Credentials{} }},
		"subsystem":              {Failed, func(p *Params) { p.Subsystem += "2" }},
		"hash":                   {HashUnusable, func(p *Params) { p.Credentials.Hashes[0] = fabrics.SHA384 }},
		"group":                  {GroupUnusable, func(p *Params) { p.Credentials.Groups[0] = fabrics.FFDHE2048 }},
	} {
		t.Run(name, func(t *testing.T) {
			c := params(2, fabrics.SHA256, fabrics.NullGroup)
			test.edit(&c)
			run(params(1, fabrics.SHA256, fabrics.NullGroup), c, nil).failed(t, test.want)
		})
	}
	c := params(2, fabrics.SHA256, fabrics.NullGroup)
	c.Credentials.Host, c.Credentials.FormerHost = other, secretA
	assert.True(t, run(params(1, fabrics.SHA256, fabrics.NullGroup), c, nil).controller.Authenticated())
}

func TestTampering(t *testing.T) {
	const negotiate, challenge, reply, success1, success2 = 0, 1, 2, 3, 4
	for _, g := range []fabrics.DHGroup{fabrics.NullGroup, fabrics.FFDHE2048} {
		try := func(edit func(int, []byte) []byte) outcome {
			return run(params(1, fabrics.SHA256, g), params(2, fabrics.SHA256, g), edit)
		}
		good := try(nil).messages
		require.Len(t, good, 5)
		patch := func(n, offset int, b ...byte) outcome {
			msg := slices.Clone(good[n])
			copy(msg[offset:], b)
			return try(replace(n, msg))
		}

		// Replayed: the earlier exchange has the same names, secrets and numbers.
		h, c := params(3, fabrics.SHA256, g), params(4, fabrics.SHA256, g)
		h.Sequence, c.Sequence = 2, 3
		earlier := run(h, c, nil).messages
		for _, n := range []int{challenge, reply, success1} {
			try(replace(n, earlier[n])).failed(t, Failed)
		}

		// Reflected: C1 as C2, and R1 as R2 even if both secrets are the same.
		patch(reply, 48, good[challenge][16:48]...).failed(t, Failed)
		h, c = params(1, fabrics.SHA256, g), params(2, fabrics.SHA256, g)
		h.Credentials.Controller, c.Credentials.Controller = secretA, secretA
		run(h, c, replace(success1, slices.Concat(good[success1][:16], good[reply][16:48]))).failed(t, Failed)

		for n := range good {
			for m := range good {
				if o := try(replace(n, good[m])); m != n {
					require.NotNil(t, o.failure, "message %d in place of %d", m, n)
					assert.Equal(t, BadMessage, o.failure.Explanation)
					assert.Zero(t, o.controller)
				}
			}
			for _, size := range []int{0, 7, 15, len(good[n]) - 1} {
				o := try(replace(n, good[n][:size]))
				require.NotNil(t, o.failure, "message %d cut to %d bytes", n, size)
				assert.Equal(t, BadPayload, o.failure.Explanation)
				assert.Zero(t, o.controller)
			}
		}

		controller := NewController(params(2, fabrics.SHA256, g))
		for _, n := range []int{negotiate, reply, success2} {
			_, done := controller.Proof()
			assert.False(t, done, "cut off before message %d", n)
			_, err := controller.Step(good[n])
			require.NoError(t, err)
		}

		patch(negotiate, 6, 2).failed(t, ConcatenationMismatch)
		patch(negotiate, 8, 2).failed(t, ProtocolUnusable)
		patch(negotiate, 10, 31).failed(t, BadPayload)
		patch(challenge, 6, 48).failed(t, BadPayload)
		patch(challenge, 8, 3).failed(t, HashUnusable)
		patch(challenge, 9, 9).failed(t, GroupUnusable)
		patch(challenge, 12, 0, 0, 0, 0).failed(t, BadPayload)
		patch(reply, 4, 0).failed(t, BadPayload)
		patch(reply, 12, 0, 0, 0, 0).failed(t, BadPayload)
		patch(success1, 8, 0).failed(t, Failed)
		if g == fabrics.NullGroup {
			continue
		}
		p := groupOf(g).prime
		for _, y := range []*big.Int{big.NewInt(0), big.NewInt(1), new(big.Int).Sub(p, big.NewInt(1)), p, new(big.Int).Add(p, big.NewInt(1))} {
			patch(challenge, 48, y.FillBytes(make([]byte, 256))...).failed(t, BadPayload)
			patch(reply, 80, y.FillBytes(make([]byte, 256))...).failed(t, BadPayload)
		}
		patch(challenge, 10, 0, 0).failed(t, BadPayload)
		patch(reply, 10, 0, 0).failed(t, BadPayload)
	}
}

// FuzzMessages puts any bytes in place of one message. Nobody may then accept a
// response other than the true one. It has the NULL group, for speed, and tries the
// bytes as a Diffie-Hellman value apart from that.
func FuzzMessages(f *testing.F) {
	exchange := func(edit func(int, []byte) []byte) outcome {
		return run(params(1, fabrics.SHA256, fabrics.NullGroup), params(2, fabrics.SHA256, fabrics.NullGroup), edit)
	}
	good, g := exchange(nil).messages, groupOf(fabrics.FFDHE2048)
	for n, msg := range append(good, g.prime.Bytes()) {
		f.Add(uint8(n), msg)
	}
	f.Fuzz(func(t *testing.T, n uint8, msg []byte) {
		o := exchange(replace(int(n%5), msg))
		if o.controller.Authenticated() {
			require.Equal(t, good[2][16:48], o.messages[2][16:48])
		}
		if o.host.Authenticated() {
			require.Equal(t, good[3][16:48], o.messages[3][16:48])
		}
		if y := new(big.Int).SetBytes(msg); g.accepts(msg) {
			require.True(t, y.Cmp(g.prime) < 0 && y.Exp(y, big.NewInt(2), g.prime).BitLen() > 1, "its order is at most 2")
		}
	})
}

func BenchmarkExp(b *testing.B) {
	for id := fabrics.FFDHE2048; id <= fabrics.FFDHE8192; id++ {
		b.Run(fmt.Sprint(id), func(b *testing.B) {
			g, p := groupOf(id), params(1, 0, 0)
			exponent := p.draw(g.exponentSize)
			for b.Loop() {
				g.exp(generator, exponent)
			}
		})
	}
}
