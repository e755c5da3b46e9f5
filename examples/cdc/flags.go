package main

import (
	"flag"

	"github.com/nvmfkit/nvmfkit/examples/cdc/cli"
)

type settings struct {
	cli.Settings
	state   string
	goodbye bool
}

func parseFlags(args []string) (s settings) {
	f := flag.NewFlagSet("cdc", flag.ExitOnError)
	f.StringVar(&s.state, "state", "", "keep the registrations in `FILE` (default: in memory, lost on exit)")
	f.BoolVar(&s.goodbye, "goodbye", false, "withdraw the advertisement on exit, so that DDCs advertise again (default: true without -zones)")
	s.Parse(f, args)
	given := false
	f.Visit(func(o *flag.Flag) { given = given || o.Name == "goodbye" })
	if !given {
		s.goodbye = s.Zones == "" // Hosts would read from the DDCs what the zones hide.
	}
	return s
}
