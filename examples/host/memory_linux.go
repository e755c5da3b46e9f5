package main

import "syscall"

// Where transparent huge pages are always on, as in Debian, the kernel would
// round this program's small heaps up to 2 MiB each. Failure costs only that.
func init() {
	const setTHPDisable = 41 // PR_SET_THP_DISABLE
	_, _, _ = syscall.RawSyscall6(syscall.SYS_PRCTL, setTHPDisable, 1, 0, 0, 0, 0)
}
