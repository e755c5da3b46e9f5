// Package bench measures package mdns beside a bare UDP echo, Avahi,
// python-zeroconf, hashicorp/mdns and pion/mdns, in network namespaces. It is a
// module of its own, so that consumers never download those. As root:
//
//	go test -C internal/bench -tags interop -bench . -benchtime 1x -timeout 30m
//
// It takes about 7 minutes, prints medians and ratios, and draws docs/performance.svg.
// With -peers=false, the benchmarks other than BrowseAvahi measure nvmfkit alone.
//
// # Method
//
// The responder and its driver have one core each, in two namespaces on a veth pair,
// over IPv4. The peers are Avahi 0.8 without its rate limit, python-zeroconf 0.47,
// hashicorp/mdns 1.0.7 and pion/mdns 2.2.2. The first two are too slow to publish
// 10,000 services, and the last two do not probe. hashicorp/mdns has a zone for one
// service only. The benchmark tries a list of those in turn, so its growth is that of
// the list.
//
// The CPU for a query is the median of nine interleaved rounds of 300 ms. The queries
// that are answered come from a port other than 5353 (RFC 6762 §6.7), which all five
// answer by unicast. Sixteen wait at once, unless -window says otherwise. The bare
// programs use package net, which reads one packet with each system call; on Linux,
// package mdns reads up to eight. The figure for cold caches is from rounds of 100 ms
// among five or six programs, in which a service is asked for once at most.
//
// Publishing is the median of three. Its time runs until each service has been
// announced once, and its CPU and packets until the last announcement. Avahi's time
// runs from its first packet, but its CPU includes starting and reading its service
// files. python-zeroconf cuts probing short.
//
// A cold browse asks for multicast answers, and runs until every service is resolved.
// It is the median of nine.
package bench
