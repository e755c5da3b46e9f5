package cdc

import (
	"context"
	"fmt"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// ReloadZones replaces the operator's groups and aliases with those of a zones file, as a
// daemon does on SIGHUP. It calls [zoning.ReadFile] and then [CDC.ChangeZones], to which it
// passes why. The groups that DDCs have added stay, and a file that is bad is audited.
//
// After an error this CDC enforces the zones that it had. The error's text also says if
// the store could be neither written nor put back, and so may hold the new zones.
func (c *CDC) ReloadZones(ctx context.Context, why, path string) error {
	// Read the file before starting the change, because it may be a pipe, and DDCs would
	// have to wait for the change.
	file, readErr := wait.Abandonable(ctx, 0, func() (zoning.DB, error) { return zoning.ReadFile(path) }, nil)
	switch err := c.ChangeZones(ctx, why, func(db *zoning.DB) error { db.Configure(file); return readErr }); {
	case err == nil:
		return nil
	case c.zonesUnknown.Load():
		return fmt.Errorf("%w; the store may hold the old zones or the new, and a CDC that takes it over "+
			"enforces what it holds, so reload them again", err)
	default:
		return fmt.Errorf("%w; the zones in force stay", err)
	}
}
