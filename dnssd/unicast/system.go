package unicast

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// A system is what a client learns from the machine that it runs on.
type system struct {
	resolvConf string
	links      func() ([]netmon.Link, error)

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
