//go:build !linux

package softdrive

import "os"

func promptAccessToFile(*os.File) promptAccess { return promptAccess{} }
