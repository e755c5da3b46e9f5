package unicast

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// A system is what a client learns from the machine that it runs on.
type system struct {
	resolvConf string
	prefixes   func(links []string) ([]netip.Prefix, error)

	mu      sync.Mutex
	read    time.Time
	servers []string
	domain  dnssd.Name
}

// resolver returns the system's servers and first search domain. Once it has read
// them, a file that is missing or empty, as while it is replaced, changes nothing.
func (s *system) resolver() ([]string, dnssd.Name, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.servers == nil || time.Since(s.read) >= 5*time.Second {
		s.read = time.Now()
		if err := s.load(); err != nil && s.servers == nil {
			return nil, dnssd.Name{}, fmt.Errorf("the system's DNS servers are unknown, so name a server: %w", err)
		}
	}
	return s.servers, s.domain, nil
}

func (s *system) load() error {
	conf, err := dns.ClientConfigFromFile(s.resolvConf)
	if err != nil && runtime.GOOS == "windows" {
		return errors.ErrUnsupported
	} else if err != nil {
		return err
	}
	var servers []string
	for _, host := range conf.Servers {
		if _, err := netip.ParseAddr(host); err == nil {
			servers = append(servers, net.JoinHostPort(host, conf.Port))
		}
	}
	if servers == nil {
		return fmt.Errorf("%s has no nameserver line", s.resolvConf)
	}
	s.servers, s.domain = servers, dnssd.Name{}
	if len(conf.Search) > 0 {
		s.domain, _ = dnssd.ParseName(conf.Search[0]) // a bad one is as good as none
	}
	return nil
}

// linkPrefixes returns the addresses of the named links, or of all, that are up.
func linkPrefixes(links []string) ([]netip.Prefix, error) {
	ifaces, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	var prefixes []netip.Prefix
	for _, iface := range ifaces {
		const up = net.FlagUp | net.FlagRunning
		if iface.Flags&up != up || len(links) > 0 && !slices.Contains(links, iface.Name) {
			continue
		}
		addrs, err := iface.Addrs()
		if err != nil {
			return nil, err
		}
		for _, a := range addrs {
			if p, err := netip.ParsePrefix(a.String()); err == nil {
				prefixes = append(prefixes, p)
			}
		}
	}
	return prefixes, nil
}
