// Package boltstore keeps the records of a CDC in one file, with bbolt. It is a
// package of its own so that only those who use it depend on bbolt.
//
// A change is on the disk when Put or Delete returns, and a crash at any moment
// leaves each record either as it was or as it was to be. Each change is committed
// twice, so that it outlives either of bbolt's two meta pages.
//
// # Format
//
// Version 1 is a bbolt database with two buckets. "nvmfkit-cdc" holds "version",
// a decimal number, and "digest". "records" maps each owner's NQN to its record,
// as a JSON object. The digest is the exclusive or, over all records, of the
// SHA-256 of the key, a zero byte and the value; it shows a record that is changed
// or missing.
//
// Every later release will open a version 1 file. One may add members to the JSON
// objects, which an earlier release ignores, and drops from a record that it
// replaces. A value that it does not know, such as a new transport, is an
// [ErrNewer]. Like any bbolt database, the file is in the byte order of the machine
// that made it; on one of the other order the error wraps [errors.ErrUnsupported].
package boltstore
