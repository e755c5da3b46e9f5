package ddc

import "github.com/nvmfkit/nvmfkit/internal/netmon"

// SetLinks makes links stand for the machine's interfaces.
func (cfg *Config) SetLinks(links ...netmon.Link) { cfg.links = links }
