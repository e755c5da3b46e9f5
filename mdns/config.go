package mdns

import (
	"cmp"
	"fmt"
	"log/slog"
	"math/rand/v2"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/mdns/internal/engine"
)

const (
	defaultMaxServices   = 1 << 16
	defaultMaxCacheBytes = 384 << 20
)

// Config configures a [Node]. The zero value works.
type Config struct {
	// Links names the interfaces to use. Empty means every interface that can
	// multicast, but not loopback, which works when it is named. An interface
	// is used while it is up and has an address.
	Links []string

	// AllowMissingLinks lets Links, here and in a service or query, name an
	// interface that does not exist yet. Otherwise that is [ErrUnknownLink].
	AllowMissingLinks bool

	// Host is the host name, "box" or "box.local", of the services that give
	// none. The default is the machine's name with a suffix that is the same
	// after a restart. Do not use the machine's bare name if another responder,
	// such as Avahi, holds it. The node answers for the name only while such a
	// service is published, or with Reverse. Package nvmeof gives every
	// controller a Host of its own, so set the controller's too.
	Host string

	// Reverse makes the node answer reverse queries for the machine's addresses
	// with Host (RFC 6762 §4). Leave it off if another responder does that.
	Reverse bool

	// MaxServices is the most services that can be published at once. The
	// default is 65,536.
	MaxServices int

	// MaxCacheBytes bounds the memory that is spent on what other devices say.
	// The default is 384 MiB, which holds the 65,536 services that a node may
	// publish, each with a host of its own and 250 bytes of TXT. Records
	// that nobody is browsing for get an eighth of it at most, and are the first
	// to be evicted. A resolved service is never evicted; when such services
	// fill the cache, further ones are dropped.
	MaxCacheBytes int

	// AllowSend, if it is not nil, is asked before each packet, which is dropped if it
	// returns false. It is for a member of a cluster, which must fall silent the moment
	// that its time as the leader is up. It must be quick, and not call the node.
	AllowSend func() bool

	// Logger gets link changes, name conflicts and failures. Nil means silence.
	Logger *slog.Logger
}

// engineConfig checks c and fills in its defaults.
func (c Config) engineConfig() (engine.Config, error) {
	if c.MaxServices < 0 || c.MaxCacheBytes < 0 {
		return engine.Config{}, fmt.Errorf("%w limits: MaxServices is %d and MaxCacheBytes %d, but neither may be negative", dnssd.ErrInvalid, c.MaxServices, c.MaxCacheBytes)
	}
	host, err := parseHost(cmp.Or(c.Host, identity.HostLabel("")))
	if err == nil {
		err = dnssd.Service{Instance: "-", Type: dnssd.Type{Name: "x"}, Port: 1, Host: host}.Validate()
	}
	return engine.Config{
		Host:      host,
		Reverse:   c.Reverse,
		CacheSize: cmp.Or(c.MaxCacheBytes, defaultMaxCacheBytes),
		Logger:    cmp.Or(c.Logger, slog.New(slog.DiscardHandler)),
		Rand:      rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}, err
}

// parseHost reads a host name, which is a single label or in the local domain.
func parseHost(host string) (dnssd.Name, error) {
	name, err := dnssd.ParseName(host)
	if err != nil {
		return name, err
	}
	return engine.HostName(name)
}
