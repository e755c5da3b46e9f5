package keyfile_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
)

func ExampleLoad() {
	const host = "nqn.2026-01.org.example:host1"
	f, err := os.CreateTemp("", "secrets")
	if err != nil {
		log.Fatal(err)
	}
	defer os.Remove(f.Name())
	defer f.Close()
	fmt.Fprintln(f, host, fabrics.NewSecret(fabrics.SHA256).Reveal())

	lookup, _, err := keyfile.Load(keyfile.Config{Secrets: keyfile.Path(f.Name())}) // for a Config's Credentials
	if err != nil {
		log.Fatal(err)
	}
	credentials, err := lookup(context.Background(), fabrics.Association{Host: host})
	fmt.Println(credentials.Host, err)
	// Output: DHHC-1:01:(redacted): <nil>
}
