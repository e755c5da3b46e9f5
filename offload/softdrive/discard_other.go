//go:build !linux

package softdrive

import "os"

func fileEraser(*os.File) eraser { return eraser{} }
