package proxy

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

// maxFollowed bounds the answers that get additional records.
const maxFollowed = 64

// A view is the link as one client sees it through one zone.
type view struct {
	*Server
	zone   dnssd.Name
	client netip.Addr
}

// answer returns the answers to a question, and additional records.
func (v view) answer(name dnssd.Name, t dnssd.RecordType) (answers, extra []dns.RR, err error) {
	onLink := name
	if !v.reverse() {
		var ok bool
		if onLink, ok = rebase(name, v.zone, local); !ok {
			return nil, nil, nil
		}
	}
	if t == dnssd.TypeNSEC || t == dnssd.RecordType(dns.TypeNSEC3) {
		answers, err = v.nsec(name, onLink)
		return answers, nil, err
	}
	records := v.link.Cached(onLink, dnswire.TypeCNAME) // it answers for every type (RFC 1034 §3.6.2)
	if len(records) == 0 {
		if records, err = v.find(onLink, t); err != nil {
			return nil, nil, err
		}
	}
	if len(records) == 0 { // the link may have answered with one
		records = v.link.Cached(onLink, dnswire.TypeCNAME)
	}
	records = v.usable(records)
	for _, r := range v.translate(records, v.zone) {
		r.Name = name // as the client spelled it
		answers = append(answers, dnswire.ToRR(r))
	}
	if len(records) <= maxFollowed {
		for _, r := range v.additional(records) {
			extra = append(extra, dnswire.ToRR(r))
		}
	}
	return answers, extra, nil
}

func (v view) reverse() bool { return !v.zone.Equal(v.cfg.Zone) && !v.zone.Equal(v.cfg.HostZone) }

// find returns the link's records for a question, and has the cache learn what is
// needed to judge them.
func (v view) find(name dnssd.Name, t dnssd.RecordType) ([]dnssd.Record, error) {
	if (t == dnssd.TypeA || t == dnssd.TypeAAAA) && len(v.usable(v.addrs(name))) > 0 {
		records, err := v.link.find(name, t, shortWait)
		if errors.Is(err, errLimited) {
			return nil, nil // they would have come with the others (RFC 6762 §6.2)
		}
		return records, err
	}
	records, err := v.link.find(name, t, fullWait)
	if t == dnssd.TypePTR && len(records) > 0 {
		v.link.keepBrowsing(name)
	}
	if t == dnssd.TypeSRV && len(records) > 0 && len(v.usable(records)) == 0 {
		// A host with link-local addresses of one family may have better in the other.
		srv, _ := records[0].SRV()
		var wg sync.WaitGroup
		for _, t := range []dnssd.RecordType{dnssd.TypeA, dnssd.TypeAAAA} {
			wg.Go(func() { _, _ = v.link.find(srv.Target, t, shortWait) }) // the cache is read next
		}
		wg.Wait()
	}
	return records, err
}

func (v view) addrs(host dnssd.Name) []dnssd.Record {
	return slices.Concat(v.link.Cached(host, dnssd.TypeA), v.link.Cached(host, dnssd.TypeAAAA))
}

// usable returns those of records that are of use to the client (RFC 8766 §5.5.2).
// An SRV or PTR record goes only when all that it leads to is known to be useless.
func (v view) usable(records []dnssd.Record) []dnssd.Record {
	return slices.DeleteFunc(slices.Clone(records), func(r dnssd.Record) bool {
		var next []dnssd.Record
		if r.Type == dnssd.TypeNSEC { // that of multicast DNS has another meaning (§5.5.3)
			return true
		} else if v.cfg.AllowLocal {
			return false
		} else if a, ok := r.Addr(); ok {
			return !a.Unmap().IsGlobalUnicast() && (!a.Unmap().IsLoopback() || !v.client.IsLoopback())
		} else if srv, ok := r.SRV(); ok {
			next = v.addrs(srv.Target)
		} else if target, ok := r.PTR(); ok {
			next = v.link.Cached(target, dnssd.TypeSRV)
		}
		return len(next) > 0 && len(v.usable(next)) == 0
	})
}

// additional returns what the client will ask for next, as far as it is cached
// (RFC 6763 §12).
func (v view) additional(answers []dnssd.Record) []dnssd.Record {
	var services, addrs []dnssd.Record
	for _, r := range answers {
		if target, ok := r.PTR(); ok && !v.reverse() {
			services = slices.Concat(services, v.usable(v.link.Cached(target, dnssd.TypeSRV)), v.link.Cached(target, dnssd.TypeTXT))
		}
	}
	for _, r := range slices.Concat(answers, services) {
		if srv, ok := r.SRV(); ok && srv.Target.Within(local) {
			addrs = append(addrs, v.usable(v.addrs(srv.Target))...)
		}
	}
	return append(v.translate(services, v.zone), v.translate(addrs, v.cfg.HostZone)...)
}

// translate returns records as they are in a zone (§5.5), without repeats and
// without those whose names would be too long there.
func (v view) translate(records []dnssd.Record, zone dnssd.Name) []dnssd.Record {
	if v.reverse() {
		zone = v.cfg.HostZone
	}
	var out []dnssd.Record
	sets := make(map[question]dnssd.Record)
	seen := make(map[dnssd.Record]bool)
	for _, r := range records {
		name, nameOK := rebase(r.Name, local, zone)
		data, dataOK := v.translateData(r, zone)
		key := dnssd.Record{Name: name.Canonical(), Type: r.Type, Data: data}
		if !nameOK || !dataOK || seen[key] {
			continue
		}
		seen[key] = true
		out = append(out, dnssd.Record{Name: name, Type: r.Type, Data: data})
		set := question{key.Name, r.Type}
		if least, ok := sets[set]; !ok || r.TTL < least.TTL {
			sets[set] = r
		}
	}
	for i, r := range out { // a set has one TTL (RFC 2181 §5.2)
		out[i].TTL = min(sets[question{r.Name.Canonical(), r.Type}].TTL, maxTTL)
	}
	return out
}

// translateData returns the data of r with its names moved to zone, or to HostZone
// if they are those of hosts.
func (v view) translateData(r dnssd.Record, zone dnssd.Name) (string, bool) {
	return dnswire.MapNames(r.Type, r.Data, func(name dnssd.Name) (dnssd.Name, bool) {
		if r.Type == dnssd.TypeSRV || !zone.Equal(v.cfg.HostZone) && len(v.addrs(name)) > 0 {
			return rebase(name, local, v.cfg.HostZone)
		}
		return rebase(name, local, zone)
	})
}

// nsec returns a record that lists the types of one name and denies no other
// name (§5.5.3).
func (v view) nsec(name, onLink dnssd.Name) ([]dns.RR, error) {
	records, err := v.link.find(onLink, dnssd.TypeANY, fullWait)
	next, nameErr := name.Child("\x00")
	if records = v.usable(records); len(records) == 0 || nameErr != nil {
		return nil, err
	}
	types := []uint16{dns.TypeNSEC}
	for _, r := range records {
		types = append(types, uint16(r.Type))
	}
	slices.Sort(types)
	return []dns.RR{&dns.NSEC{Hdr: header(name, dns.TypeNSEC), NextDomain: dnswire.ToName(next), TypeBitMap: slices.Compact(types)}}, nil
}

// rebase moves name from one domain to another, if it is in the first. It reports
// false if the result is too long.
func rebase(name, from, to dnssd.Name) (dnssd.Name, bool) {
	if !name.Within(from) {
		return name, true
	}
	labels := name.Labels()
	moved, err := to.Child(labels[:len(labels)-len(from.Labels())]...)
	return moved, err == nil
}
