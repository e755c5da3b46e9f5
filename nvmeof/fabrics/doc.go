// Package fabrics holds the vocabulary of NVMe over Fabrics discovery as plain
// values: qualified names, host identities, transports, secrets and the entries of
// the discovery log pages. It does no I/O and needs only the standard library.
//
// Reading is tolerant and writing is strict. [ParseNQN] accepts any name that can be
// carried and shown safely, because targets named "target-1" exist; [NQN.Validate] checks a
// name that we choose ourselves against the specification.
//
// Only IP transports are modeled. Section and figure numbers refer to the NVM
// Express Base Specification, revision 2.1.
package fabrics
