package dhchap

import (
	"crypto/subtle"
	"encoding/binary"
	"math/big"
	"math/bits"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A group is a finite field of RFC 7919. It has its own exponentiation, because
// the time and the memory accesses of math/big's depend on the exponent.
type group struct {
	prime        *big.Int
	p, rr        nat // the prime, and R² mod p for R = 2^(64·len(p))
	exponentSize int // in bytes: at least 256 bits (§8.3.4.5) and RFC 7919's advice
}

// A nat is a number below R, least significant word first.
type nat []uint64

var generator = []byte{2}

var groups = map[fabrics.DHGroup]func() *group{
	fabrics.FFDHE2048: ffdhe(2048, 560316, 32),
	fabrics.FFDHE3072: ffdhe(3072, 2625351, 40),
	fabrics.FFDHE4096: ffdhe(4096, 5736041, 48),
	fabrics.FFDHE6144: ffdhe(6144, 15705020, 48),
	fabrics.FFDHE8192: ffdhe(8192, 10965728, 56),
}

// groupOf returns nil for the NULL group.
func groupOf(id fabrics.DHGroup) *group {
	if id == fabrics.NullGroup {
		return nil
	}
	return groups[id]()
}

// ffdhe computes p = 2^b - 2^(b-64) + (⌊2^(b-130)·e⌋ + x)·2^64 - 1 on first use
// (RFC 7919, Appendix A).
func ffdhe(b uint, x int64, exponentSize int) func() *group {
	return sync.OnceValue(func() *group {
		const guard = 64 // bits that take the rounding errors of the series for e
		pow2 := func(n uint) *big.Int { return new(big.Int).Lsh(big.NewInt(1), n) }
		p := new(big.Int)
		for k, term := int64(1), pow2(b-130+guard); term.Sign() > 0; k++ {
			p.Add(p, term)
			term.Quo(term, big.NewInt(k))
		}
		p.Rsh(p, guard).Add(p, big.NewInt(x)).Lsh(p, 64)
		p.Add(p, pow2(b)).Sub(p, pow2(b-64)).Sub(p, pow2(0))
		rr, words := new(big.Int).Mod(pow2(2*b), p), int(b/64)
		return &group{p, newNat(p.Bytes(), words), newNat(rr.Bytes(), words), exponentSize}
	})
}

func newNat(bigEndian []byte, words int) nat {
	z := make(nat, words)
	for i := range bigEndian {
		z[i/8] |= uint64(bigEndian[len(bigEndian)-1-i]) << (i % 8 * 8)
	}
	return z
}

// accepts reports whether a peer may send that public value: none for the NULL
// group, and otherwise one from 2 to p-2 (RFC 7919 §5.1).
func (g *group) accepts(public []byte) bool {
	if g == nil {
		return len(public) == 0
	}
	y := new(big.Int).SetBytes(public)
	return len(public) <= 8*len(g.p) && y.BitLen() > 1 && y.Add(y, big.NewInt(1)).Cmp(g.prime) < 0
}

// exp returns base^exponent mod p, padded to the size of p. All are big-endian. No
// branch or address depends on the value of either argument.
func (g *group) exp(base, exponent []byte) []byte {
	n := len(g.p)
	one, factor, scratch := newNat([]byte{1}, n), make(nat, n), make(nat, n+1)
	var powers [16]nat // of base, times R
	for i := range powers {
		powers[i] = make(nat, n)
	}
	g.mul(powers[0], one, g.rr, scratch)
	g.mul(powers[1], newNat(base, n), g.rr, scratch)
	for i := 2; i < len(powers); i++ {
		g.mul(powers[i], powers[i-1], powers[1], scratch)
	}
	z := slices.Clone(powers[0])
	for _, b := range exponent {
		for _, digit := range [...]byte{b >> 4, b & 15} {
			for range 4 {
				g.mul(z, z, z, scratch)
			}
			for i, power := range powers {
				factor.assignIf(uint64(subtle.ConstantTimeByteEq(byte(i), digit)), power)
			}
			g.mul(z, z, factor, scratch)
		}
	}
	g.mul(z, z, one, scratch)
	out := make([]byte, 0, 8*n)
	for _, word := range slices.Backward(z) {
		out = binary.BigEndian.AppendUint64(out, word)
	}
	return out
}

// assignIf sets z to x if on is 1, and leaves it if on is 0.
func (z nat) assignIf(on uint64, x nat) {
	for i := range z {
		z[i] ^= -on & (z[i] ^ x[i])
	}
}

// mul sets z to x·y/R mod p, by Montgomery's method. The scratch space t has one
// word more than p.
func (g *group) mul(z, x, y, t nat) {
	p, n := g.p, len(g.p)
	x = x[:n]
	clear(t)
	for _, word := range y {
		// Add x·word, and the multiple m of p that clears the lowest word, and drop
		// that word. Each prime ends in 64 one bits, so m is that word itself.
		c1, m := mulAdd(x[0], word, t[0], 0)
		c2 := m
		for j := 1; j < n; j++ {
			var low uint64
			c1, low = mulAdd(x[j], word, t[j], c1)
			c2, t[j-1] = mulAdd(p[j], m, low, c2)
		}
		t[n-1], t[n] = bits.Add64(c1, c2, t[n])
	}
	var borrow uint64
	for j := range p {
		z[j], borrow = bits.Sub64(t[j], p[j], borrow)
	}
	z.assignIf(borrow&^t[n], t) // t was below p already
}

// mulAdd returns x·y + a + b.
func mulAdd(x, y, a, b uint64) (high, low uint64) {
	high, low = bits.Mul64(x, y)
	low, carry := bits.Add64(low, a, 0)
	high, _ = bits.Add64(high, 0, carry)
	low, carry = bits.Add64(low, b, 0)
	high, _ = bits.Add64(high, 0, carry)
	return high, low
}
