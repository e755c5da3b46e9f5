//go:build !interop

package cdc_test

// These are small enough to repeat under the race detector. The build tag interop
// gives the full size.
const manyHosts, manyEntries = 60, 300
