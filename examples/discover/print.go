package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"sync"
	"text/tabwriter"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

type printer struct {
	settings
	stdout, stderr io.Writer
	header         sync.Once
}

func newPrinter(s settings, stdout, stderr io.Writer) *printer {
	s.client.Timeout, s.client.KeepAlive = 2*time.Second, -1
	return &printer{settings: s, stdout: stdout, stderr: stderr}
}

func (p *printer) warn(err error) { fmt.Fprintln(p.stderr, "discover:", err) }

func (p *printer) print(ctx context.Context, events ...nvmeof.Event) error {
	// The least widths keep the lines of -watch under each other.
	const row = "%-7v\t%-8v\t%-9v\t%-9v\t%-32v\t%-68v\t%v\n"
	table := tabwriter.NewWriter(p.stdout, 0, 0, 2, ' ', 0)
	if !p.json {
		p.header.Do(func() {
			fmt.Fprintf(table, row, "EVENT", "ROLE", "TRANSPORT", "INTERFACE", "INSTANCE", "NQN", "ADDRESSES")
		})
	}
	for _, r := range p.reports(ctx, events) {
		if p.json {
			if err := json.NewEncoder(p.stdout).Encode(r); err != nil {
				return err
			}
			continue
		}
		c, role := r.Event.Controller, r.Event.Controller.Role.String()
		if c.Pull {
			role += ",pull"
		}
		addrs := fmt.Sprint(c.AddrPorts())
		fmt.Fprintf(table, row, r.Event.Kind, role, c.Transport, text(r.Event.Link), text(c.Instance), text(c.NQN), addrs[1:len(addrs)-1])
		for _, e := range r.Entries {
			fmt.Fprintf(table, row, "", "", e.Transport, "", "  "+e.Kind.String(), text(e.NQN), e.Addr)
		}
	}
	return table.Flush()
}

// text quotes what a terminal or a table would not show as it is.
func text[S ~string](s S) string {
	if quoted := strconv.Quote(string(s)); quoted[1:len(quoted)-1] != string(s) {
		return quoted
	}
	return string(s)
}

// reports adds the logs to events, if they are wanted, reading several at a time.
func (p *printer) reports(ctx context.Context, events []nvmeof.Event) []nvmeof.Report {
	reports, errs := make([]nvmeof.Report, len(events)), make([]error, len(events))
	var wg sync.WaitGroup
	slots := make(chan struct{}, 32)
	for i, ev := range events {
		if reports[i].Event = ev; p.log && ev.Kind != dnssd.Removed && ev.Controller.Transport == fabrics.TCP {
			slots <- struct{}{}
			wg.Go(func() {
				reports[i].Entries, errs[i] = p.readLog(ctx, ev.Controller)
				<-slots
			})
		}
	}
	wg.Wait()
	for i, err := range errs {
		if err != nil && ctx.Err() == nil {
			p.warn(fmt.Errorf("log of %q: %w", events[i].Controller.Instance, err))
		}
	}
	return reports
}

func (p *printer) readLog(ctx context.Context, c nvmeof.Controller) ([]fabrics.Entry, error) {
	client, err := nvmetcp.DialAny(ctx, c.AddrPorts(), p.client)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	log, err := client.ReadLog(ctx, nvmetcp.LogOptions{})
	if err != nil {
		return nil, err
	}
	entries := append([]fabrics.Entry{}, log.Entries...) // not nil: it was read
	return slices.DeleteFunc(entries, func(e fabrics.Entry) bool { return e.Kind == fabrics.CurrentDiscovery }), nil
}
