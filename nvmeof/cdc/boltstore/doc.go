// Package boltstore keeps the records of a CDC in one file, with bbolt. It is a
// package of its own so that only those who use it depend on bbolt.
//
// A change is on the disk when Put or Delete returns, and a crash at any moment
// leaves each record either as it was or as it was to be.
//
// # Format
//
// Version 1 is a bbolt database with two buckets. "nvmfkit-cdc" holds "version",
// a decimal number, and "digest". "records" maps each owner's NQN to its record,
// as a JSON object. The digest is the exclusive or, over all records, of the
// SHA-256 of the key, a zero byte and the value; it shows a record that is changed
// or missing.
//
// Every later release will open a version 1 file. Like any bbolt database, it is
// in the byte order of the machine that made it.
package boltstore
