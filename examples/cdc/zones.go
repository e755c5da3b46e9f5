package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// reloadZones reads the zones file again at each signal. The groups that DDCs have
// added are not the file's, and stay.
func reloadZones(ctx context.Context, c *cdc.CDC, path string, signals <-chan os.Signal, out io.Writer) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		}
		file, err := zoning.ReadFile(path) // not within the change, for which DDCs would wait
		err = c.ChangeZones(ctx, "SIGHUP", func(db *zoning.DB) error {
			db.Configure(file)
			return err // An error leaves all as it was, and is audited.
		})
		if err != nil {
			log.Printf("%v; the zones in force stay", err)
		} else {
			fmt.Fprintf(out, "zones reloaded from %q\n", path)
		}
	}
}
