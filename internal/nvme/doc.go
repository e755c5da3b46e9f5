// Package nvme lays out the commands, completions and data structures that
// every NVMe transport shares. It does no I/O of its own.
//
// Queue entries are byte arrays with accessors, so a pointer into a receive
// buffer or a hardware queue can be converted to one and used in place, with
// no copy or allocation, on a machine of either byte order.
//
// Section and figure numbers refer to the NVM Express Base Specification,
// revision 2.1.
package nvme

import "encoding/binary"

var le = binary.LittleEndian
