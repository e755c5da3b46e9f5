package main

import (
	"flag"
	"fmt"
	"log/slog"
	"os"
)

// parseFlags returns the logger that -v asks for, or nil.
func parseFlags() (logger *slog.Logger) {
	verbose := flag.Bool("v", false, "log to standard error")
	flag.Parse()
	if flag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "fabric: unexpected argument %q\n", flag.Arg(0))
		os.Exit(2)
	} else if *verbose {
		logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	return logger
}
