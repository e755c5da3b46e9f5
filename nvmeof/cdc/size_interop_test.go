//go:build interop

package cdc_test

const manyHosts, manyEntries = 1000, 10_000
