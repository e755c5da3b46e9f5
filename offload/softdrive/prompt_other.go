//go:build !linux

package softdrive

import (
	"io"
	"os"
)

func cachedReader(*os.File) io.ReaderAt { return nil }
