package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"

	"github.com/nvmfkit/nvmfkit/mdns"
)

// listen opens multicast DNS on the loopback interface.
func listen(ctx context.Context) *mdns.Node {
	links, err := net.Interfaces()
	check(err)
	lo := slices.IndexFunc(links, func(l net.Interface) bool { return l.Flags&net.FlagLoopback != 0 })
	if lo < 0 {
		check(errors.New("there is no loopback interface"))
	}
	return started(mdns.Listen(ctx, mdns.Config{Links: []string{links[lo].Name}, Logger: logger}))
}

var running []io.Closer

// started checks the result of a call that starts something, which a failure will close.
func started[C io.Closer](c C, err error) C {
	check(err)
	running = append(running, c)
	return c
}

// check ends the story after an error, or a signal, and lets everyone say goodbye.
func check(err error) {
	if err == nil {
		return
	}
	for _, c := range slices.Backward(running) {
		c.Close()
	}
	if errors.Is(err, context.Canceled) {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, "fabric:", err)
	os.Exit(1)
}
