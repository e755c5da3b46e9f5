// Package bench measures package mdns beside a bare UDP echo, Avahi,
// python-zeroconf, hashicorp/mdns and pion/mdns, in network namespaces. It is a
// module of its own, so that consumers never download those. As root:
//
//	go test -C internal/bench -tags interop -bench . -benchtime 1x -timeout 30m
//
// It prints medians and ratios, and draws docs/performance.svg.
package bench
