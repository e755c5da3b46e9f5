// Package nvmeoftest is a fabric in memory, for tests of programs that run a DDC, a CDC
// or a host. It needs no socket and no root, and works on every system. Under
// [testing/synctest], an hour of protocol time passes in a fraction of a second.
//
// A test takes three steps:
//
//  1. Make a [Fabric], and on it a [Machine] for each array, CDC and host.
//  2. Start each role with its machine's [Machine.Context]. Give it the machine as its
//     browser and publisher.
//  3. Take a carrier away, partition a link or crash a machine, let time pass, and
//     look at what the roles report.
//
// The fabric has no goroutines of its own, so there is nothing to close. Under synctest,
// make it inside the bubble. A method that sets the scene panics if it is given a
// malformed value, or a link that its machine lacks.
//
// Failures take as long to show as they do on Linux with its default settings. Each
// method gives those times, and says where it departs from the real thing. Nothing
// else takes any time, and no packet is lost at random. Every machine hears every
// advertisement on its links, so the cost of a test grows with the square of their number.
package nvmeoftest
