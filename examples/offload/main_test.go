package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

// Serving itself needs an RDMA device, and is tested in internal/interop/target.
func TestExitCodes(t *testing.T) {
	const serve = "-listen 127.0.0.1:4420 -nqn nqn.2026-01.org.example:vol1 "
	for args, want := range map[string]struct {
		code int
		text string
	}{
		"":                            {0, "verified"},
		"-v":                          {0, "verified"},
		"-h":                          {0, "-software"},
		"extra":                       {2, "no other argument"},
		"-bogus":                      {2, "not defined"},
		"-software":                   {2, "-listen"},
		"-iface lo":                   {2, "-listen"},
		"-listen 127.0.0.1":           {2, "-listen"},
		"-listen 127.0.0.1:1 -file f": {2, "-nqn"},
		"-nqn vol1":                   {2, "vol1"},
		serve:                         {2, "either -file or -pci"},
		serve + "-file f -pci 0:0.0":  {2, "either -file or -pci"},
		serve + "-allow-host=":        {2, "-allow-host"},
		serve + "-file f -software":   {1, "offload: "},
	} {
		var stdout, stderr strings.Builder
		assert.Equal(t, want.code, run(t.Context(), strings.Fields(args), &stdout, &stderr), args)
		assert.Contains(t, stdout.String()+stderr.String(), want.text, args)
		if want.code == 1 {
			assert.Equal(t, 1, strings.Count(stderr.String(), "\n"), args)
		}
	}
}
