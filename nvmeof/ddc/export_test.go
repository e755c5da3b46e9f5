package ddc

import "github.com/nvmfkit/nvmfkit/internal/netmon"

// SetWatchLinks makes watch stand for [netmon.Watch].
func (cfg *Config) SetWatchLinks(watch func(func([]netmon.Link)) (stop func(), err error)) {
	cfg.watchLinks = watch
}
