// Package etcdstore runs a CDC as a cluster of one active member, the leader, and any
// number of standbys. They keep their state in etcd, and elect the leader there. It is a
// module of its own, so that no other package needs etcd's client.
//
// A term is the time for which one member leads. On each machine, make a [Member] with
// [New], and call [Member.Run]. To back up or restore a cluster that is stopped, use
// [Member.Open].
//
// # Election
//
// A member claims the cluster by a transaction on one key, which names its lease, and every
// write is conditional on that key. Its term lasts until nine tenths of [Config.Timeout]
// after it sent the last renewal that a quorum has confirmed. A standby takes the key when
// the lease has not been renewed for the whole timeout, or when the leader has released it.
//
// The key is not attached to the lease, and the lease lasts much longer than the timeout.
// etcd can end a lease early, as when its own leader was frozen, and the holder would not
// know. So a successor looks at the old lease once more after it has taken the key, and waits
// for what is left of the timeout, or for all of it if it cannot tell. The members' clocks
// need not agree, but must run at the same rate to within a few percent.
//
// # Format
//
// This is version 1, which every later release will read. The keys of a cluster begin with
// /nvmfkit/cdc/, its name and a slash, so an etcd role can be limited to them.
//
//	meta/version           "1"
//	meta/leader            JSON: the claim
//	meta/identity          JSON: the NQN, the instance name and the counters
//	values/zones           JSON, as in package boltstore; absent if zoning is off
//	values/pulls           a JSON array of addresses
//	values/records/NQN     JSON: "head" and "parts", as in package backup
//	chunks/NAME/DIGEST     a piece of the value values/NAME
//
// A value of more than 16 KiB is "chunks", followed by the digests of its pieces, each after
// a space. A digest is the first 12 bytes of the SHA-256, in hexadecimal. The pieces are
// written first, so that a value of any size changes in one step and no request is larger
// than 1 MiB or 128 operations. No past revision is read, so etcd may compact at any time.
package etcdstore
