package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"sync"
	"text/tabwriter"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// The least widths keep the lines of -watch under each other.
const row = "%-7v\t%-8v\t%-9v\t%-9v\t%-32v\t%-68v\t%v\n"

// newTable returns the writer for show, which has the heading unless it is for JSON.
func (s settings) newTable(out io.Writer) *tabwriter.Writer {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if !s.json {
		fmt.Fprintf(table, row, "EVENT", "ROLE", "TRANSPORT", "INTERFACE", "INSTANCE", "NQN", "ADDRESSES")
	}
	return table
}

// show prints events, with their logs if those are wanted.
func (s settings) show(ctx context.Context, table *tabwriter.Writer, events ...nvmeof.Event) error {
	reports := make([]nvmeof.Report, len(events))
	var readers sync.WaitGroup
	slots := make(chan struct{}, 32)
	for i, ev := range events {
		reports[i].Event = ev
		if s.log && ev.Kind != dnssd.Removed && ev.Controller.Transport == fabrics.TCP {
			slots <- struct{}{}
			readers.Go(func() { reports[i].Entries = s.readLog(ctx, ev); <-slots })
		}
	}
	readers.Wait()
	for _, r := range reports {
		if s.json {
			if err := json.NewEncoder(table).Encode(r); err != nil {
				return err
			}
			continue
		}
		c, role := r.Event.Controller, r.Event.Controller.Role.String()
		if c.Pull {
			role += ",pull"
		}
		fmt.Fprintf(table, row, r.Event.Kind, role, c.Transport, text(r.Event.Link), text(c.Instance), text(c.NQN), inner(fmt.Sprint(c.AddrPorts())))
		for _, e := range r.Entries {
			fmt.Fprintf(table, row, "", "", e.Transport, "", "  "+e.Kind.String(), text(e.NQN), e.Addr)
		}
	}
	return table.Flush()
}

// text escapes what a terminal or a table would not show as it is.
func text[S ~string](s S) string { return inner(strconv.Quote(string(s))) }

func inner(s string) string { return s[1 : len(s)-1] }
