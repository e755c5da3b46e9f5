// Package boltstore keeps the records of a CDC in one file, with bbolt. It is a
// package of its own so that only those who use it depend on bbolt.
//
// A change is on the disk when Put or Delete returns, and a crash at any moment leaves each
// record either as it was or as it was to be. Each change is committed twice, so that it
// survives the loss of either of bbolt's two meta pages. A change writes about as much as
// it changed. The tests kill the process, but do not cut the power.
//
// # Format
//
// Version 1 is a bbolt database. The bucket "nvmfkit-cdc" holds "version", a decimal
// number, and "digest". The bucket "records" maps each owner's NQN to its record, as a
// JSON object. The digest is the exclusive or, over all records, of the SHA-256 of the
// key, a zero byte and the value; it shows a record that is changed or missing.
//
//	{"entries":[{"nqn":"nqn.2026-01.org.example:vol1","transport":"tcp","addr":"192.0.2.7:4420"}],
//	 "contributors":[{"addr":"192.0.2.7","name":"a","all":true}]}
//
// A record and each of its contributors can have "entries", "hosts" and "pull". A
// contributor with "all" has the record's lists. The members have the names of the
// Go fields in snake case, and are left out when zero. Text that is not UTF-8 is
// stored as {"bytes": base64}.
//
// A list of more than 64 entries is {"parts": base64}, with 12 bytes for each of the
// arrays that make it up, so that a change rewrites only one. The last 8 begin that
// array's SHA-256. It is in the bucket "parts", under the first 16 bytes of the
// SHA-256 of the owner's NQN and then those 12. A release that does not know parts
// refuses such a file.
//
// Version 2 adds the bucket "values", which maps names to what is kept beside the records.
// Each counts in the digest as a record whose key is a zero byte and the name. A file has
// version 2 only while it holds a value, so that a release which would ignore the
// value refuses the file. An unknown name is an [ErrNewer] too, as is an unknown member
// in the value "zones", which is a [zoning.DB] as a JSON object.
//
// Every later release will open a version 1 file. One may add members to the JSON
// objects, which an earlier release ignores, and drops from a record that it
// replaces. A value that it does not know, such as a new transport, is an
// [ErrNewer]. Like any bbolt database, the file is in the byte order of the machine
// that made it; on one of the other order the error wraps [errors.ErrUnsupported].
package boltstore
