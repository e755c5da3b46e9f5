// Package elsewhere tests the module on systems other than Linux.
package elsewhere
