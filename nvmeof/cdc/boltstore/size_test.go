//go:build !interop

package boltstore_test

// These are small enough to repeat under the race detector. The build tag interop
// gives the full size.
const manyKills, manyDamages = 5, 30
