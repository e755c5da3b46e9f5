package cdc

import (
	"context"
	"net"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// SetLinks makes links stand for the machine's interfaces.
func (cfg *Config) SetLinks(links ...netmon.Link) { cfg.links = links }

// SetDialLink makes dial stand for the machine's dialer, which is told the link.
func (cfg *Config) SetDialLink(dial func(ctx context.Context, link, address string) (net.Conn, error)) {
	cfg.DialContext, cfg.dialLink = nil, dial
}
