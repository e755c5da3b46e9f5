// Package lab runs tests against real peers without touching the machine's
// own network or kernel. It is built with the tag "interop", on Linux.
//
// A [Host] is a network namespace and a mount namespace with no link to the
// outside. [Wire] and [Switch] join hosts, and [Host.Start] runs programs on
// them. The test's own code gets onto a host in one of three ways: [Isolated]
// moves the whole test, [Host.Go] runs a registered function as a process,
// and [Host.Do] opens sockets. [InGuest] moves the test into a virtual
// machine, for everything that needs kernel modules. [Debian13] brings newer
// peers than the machine has.
//
// Hosts need root, or a user namespace: unshare -r go test -tags interop.
// Nothing is named globally, so any number of test binaries can run at once,
// and nothing outlives the test binary. A missing peer fails the test.
//
// A package that uses lab calls [Main] from its TestMain.
package lab
