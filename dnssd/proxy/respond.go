package proxy

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

const (
	// maxTTL caps every answer, negative ones too (RFC 8766 §5.5.1).
	maxTTL = 10 * time.Second

	maxRequest = 4096
)

// handle returns the reply to a message, or nil if it gets none.
func (s *Server) handle(packed []byte, client netip.Addr, overUDP bool) []byte {
	if len(packed) > maxRequest {
		packed = packed[:dnswire.HeaderLen] // which is enough to refuse it
	}
	req := new(dns.Msg)
	err := req.Unpack(packed)
	if len(packed) < dnswire.HeaderLen || req.Response {
		return nil
	}
	size := dns.MaxMsgSize
	if opt := req.IsEdns0(); overUDP && opt != nil {
		size = min(max(int(opt.UDPSize()), dns.MinMsgSize), dnswire.UDPSize)
	} else if overUDP {
		size = dns.MinMsgSize
	}
	var reply *dns.Msg
	if err != nil {
		reply = new(dns.Msg).SetReply(&dns.Msg{MsgHdr: req.MsgHdr})
		reply.Rcode = dns.RcodeFormatError
	} else {
		reply = s.respond(req, client)
	}
	fit(reply, size)
	out, err := reply.Pack()
	if err != nil {
		s.cfg.Logger.Warn("reply cannot be packed", "client", client, "err", err)
	}
	return out
}

// fit makes m fit in size bytes. Additional records go first, and all together, so
// that no set is left in part. If that is not enough, the answers go too and the
// client is told to use TCP (RFC 2181 §9).
func fit(m *dns.Msg, size int) {
	m.Compress = true
	if m.Len() <= size {
		return
	}
	opt := m.IsEdns0()
	if m.Extra = nil; opt != nil {
		m.Extra = []dns.RR{opt}
	}
	if m.Len() > size {
		m.Answer, m.Ns, m.Truncated = nil, nil, true
	}
}

// respond returns the reply to req, of any size.
func (s *Server) respond(req *dns.Msg, client netip.Addr) *dns.Msg {
	s.questions.Add(1)
	reply := new(dns.Msg).SetReply(req)
	opt := req.IsEdns0()
	switch {
	case opt != nil && opt.Version() != 0:
		reply.Rcode = dns.RcodeBadVers // RFC 6891 §6.1.3
	case req.Opcode != dns.OpcodeQuery:
		reply.Rcode = dns.RcodeNotImplemented
	case len(req.Question) != 1 || req.Question[0].Qclass == 0: // Unpack takes a question that is cut short
		reply.Rcode = dns.RcodeFormatError
	default:
		reply.Rcode = s.answer(reply, req.Question[0], client)
	}
	if opt != nil {
		reply.SetEdns0(dnswire.UDPSize, false)
	}
	return reply
}

// answer fills in the records of reply and returns its RCODE. That is never
// NXDOMAIN, since a name may have children that the proxy does not know (§5.6).
func (s *Server) answer(reply *dns.Msg, q dns.Question, client netip.Addr) int {
	name, err := dnssd.ParseName(q.Name)
	zone := s.cfg.zoneOf(name)
	if err != nil || zone.IsZero() || !s.cfg.allows(client) || q.Qclass != dns.ClassINET && q.Qclass != dns.ClassANY ||
		q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR {
		s.refused.Add(1)
		return dns.RcodeRefused
	}
	s.cfg.Logger.Debug("question", "client", client, "name", name, "type", dnssd.RecordType(q.Qtype))

	switch {
	case name.Equal(zone):
		reply.Answer = s.apex(zone, q.Qtype)
	case isAdministrative(name, zone, q.Qtype):
	default:
		v := view{Server: s, zone: zone, client: client}
		if reply.Answer, reply.Extra, err = v.answer(name, dnssd.RecordType(q.Qtype)); err != nil {
			if !errors.Is(err, errLimited) && s.link.ctx.Err() == nil { // a flood must not fill the log
				s.cfg.Logger.Warn("lookup on the link failed", "name", name, "err", err)
			}
			return dns.RcodeServerFailure
		}
	}
	if reply.Authoritative = true; len(reply.Answer) == 0 {
		reply.Ns = s.apex(zone, dns.TypeSOA)
	}
	return dns.RcodeSuccess
}

// apex returns the records of a zone's own name (§6.1, §6.2).
func (s *Server) apex(zone dnssd.Name, t uint16) (rrs []dns.RR) {
	if t == dns.TypeSOA || t == dns.TypeANY {
		rrs = append(rrs, &dns.SOA{
			Hdr: header(zone, dns.TypeSOA), Ns: dnswire.ToName(s.cfg.NameServers[0]), Mbox: dnswire.ToName(s.cfg.Mailbox),
			Serial: 0, Refresh: 7200, Retry: 3600, Expire: 86400, Minttl: uint32(maxTTL / time.Second),
		})
	}
	if t == dns.TypeNS || t == dns.TypeANY {
		for _, ns := range s.cfg.NameServers {
			rrs = append(rrs, &dns.NS{Hdr: header(zone, dns.TypeNS), Ns: dnswire.ToName(ns)})
		}
	}
	return rrs
}

func header(name dnssd.Name, t uint16) dns.RR_Header {
	return dns.RR_Header{Name: dnswire.ToName(name), Rrtype: t, Class: dns.ClassINET, Ttl: uint32(maxTTL / time.Second)}
}

// isAdministrative reports whether a question is about the zone and not about the
// link, and so gets a negative answer at once (§6.3 to §6.5).
func isAdministrative(name, zone dnssd.Name, t uint16) bool {
	labels := name.Canonical().Labels()
	labels = labels[:len(labels)-len(zone.Labels())]
	switch {
	case t == dns.TypeSOA, t == dns.TypeNS, t == dns.TypeDS:
		return true
	case len(labels) == 2 && (labels[1] == "_udp" || labels[1] == "_tcp"):
		return slices.Contains([]string{"_dns-llq", "_dns-llq-tls", "_dns-push-tls", "_dns-update", "_dns-update-tls"}, labels[0])
	case len(labels) >= 3 && labels[1] == "_dns-sd" && labels[2] == "_udp":
		return slices.Contains([]string{"b", "db", "lb", "r", "dr"}, labels[0])
	}
	return false
}
