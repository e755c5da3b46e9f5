//go:build interop

package boltstore_test

const manyKills, manyDamages = 100, 200
