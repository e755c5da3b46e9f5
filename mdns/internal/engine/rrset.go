package engine

import (
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// hostTTL is the TTL, in seconds, of a record about a host name (§10).
const hostTTL = 120

// An rrset is what the responder sends as a whole: all the unique records of one
// name and type (§10.2), or a single shared record. Its records never change.
type rrset struct {
	owner   *claim // nil for a service type, which many claims share
	list    *list  // nil for unique records
	name    string // in wire form
	members []member
	first   [1]member // the memory of members while there is only one
	ttl     uint32
	typ     dnssd.RecordType

	public  bool // caches may hold it, so it is owed a goodbye
	retired bool
	users   int32 // of a shared record

	answered, planned uint64 // the packets that it was last put in, or meant for
	slots             [medium.Families]slot
}

// A member is the data of one record, and its [dnswire.DataKey].
type member struct{ data, key string }

// A slot is the state of an rrset in one lane.
type slot struct {
	timer // its next multicast
	set   *rrset
	sent  Time // its last multicast

	announceAt    Time
	announcements uint8 // still to be sent
	asked         bool  // a query is waiting for it
	defending     bool  // and that query is a probe
}

func newRRSet(owner *claim, name string, r dnssd.Record) *rrset {
	return new(rrset).init(owner, name, r)
}

func (set *rrset) init(owner *claim, name string, r dnssd.Record) *rrset {
	*set = rrset{owner: owner, name: name, typ: r.Type, ttl: uint32(r.TTL / time.Second)}
	set.members = set.first[:0]
	set.add(r.Data)
	for i := range set.slots {
		set.slots[i] = slot{set: set, sent: longAgo}
	}
	return set
}

func (set *rrset) add(data string) {
	set.members = append(set.members, member{data, dnswire.DataKey(set.typ, data)})
}

func (set *rrset) unique() bool { return set.list == nil }

// announced reports whether the rrset belongs in announcements. An NSEC does
// only if caches may hold an earlier one.
func (set *rrset) announced() bool { return set.typ != dnssd.TypeNSEC || set.public }

// live reports whether the rrset may be sent.
func (set *rrset) live() bool {
	if set.owner == nil {
		return set.public && !set.retired
	}
	return !set.retired && set.owner.ready()
}

// find returns the index of the member that r, at the same name, is, or -1.
func (set *rrset) find(r *dnswire.Record) int {
	if r.Type == set.typ && r.Class == dnswire.ClassIN {
		for i, m := range set.members {
			if m.key == string(r.DataKey) {
				return i
			}
		}
	}
	return -1
}

// size returns the size of the rrset in a packet that holds its name already.
func (set *rrset) size() (n int) {
	for _, m := range set.members {
		n += dnswire.PointerRecordLen + len(m.data)
	}
	return n
}

// A list holds our shared PTR records at one name.
type list struct {
	name, key string
	sets      bag[*rrset]
	byTarget  map[string]*rrset
}

// usePTR returns the rrset for a shared record of c, which it adds if it is new.
func (l *link) usePTR(r dnssd.Record, c *claim) *rrset {
	wire := r.Name.Wire()
	key := keyOf(wire)
	ls := l.lists[key]
	if ls == nil {
		ls = &list{name: wire, key: key, byTarget: make(map[string]*rrset)}
		l.lists[key] = ls
	}
	target := c.name.key
	if r.Name == enumeration {
		target, c = keyOf(r.Data), nil
	} else {
		r.Data = c.name.wire // the same, but held once
	}
	set := ls.byTarget[target]
	if set == nil {
		set = newRRSet(c, ls.name, r)
		set.list, set.members[0].key = ls, target
		ls.byTarget[target] = set
		ls.sets.add(set)
	}
	set.users++
	return set
}

// releasePTR undoes one call of usePTR.
func (l *link) releasePTR(set *rrset, goodbye bool) {
	if set.users--; set.users > 0 {
		return
	}
	ls := set.list
	delete(ls.byTarget, set.members[0].key)
	if ls.sets.remove(set); ls.sets.len() == 0 {
		delete(l.lists, ls.key)
		l.lastList = nil
	}
	l.retire(set, goodbye)
}

// retire ends an rrset.
func (l *link) retire(set *rrset, goodbye bool) {
	set.retired = true
	for ln := range l.eachLane {
		ln.pending.cancel(&set.slots[ln.family])
	}
	if goodbye && set.public && set.typ != dnssd.TypeNSEC {
		l.goodbyes = append(l.goodbyes, set)
		l.e.alarm = min(l.e.alarm, l.e.now)
	}
}

// lookUp returns our rrset that holds r, and r's index in it, or nil.
func (l *link) lookUp(r *dnswire.Record) (*rrset, int) {
	var set *rrset
	if ls := l.listOf(r); ls == nil {
		if c := l.claims[string(r.Key)]; c != nil {
			set = c.set(r.Type)
		}
	} else if ls.sets.len() == 1 { // as on most devices
		set = ls.sets.items[0]
	} else {
		set = ls.byTarget[string(r.DataKey)]
	}
	if set != nil {
		if i := set.find(r); i >= 0 {
			return set, i
		}
	}
	return nil, 0
}

// listOf returns our list at the name of a PTR record, or nil. Known answers come
// by the hundred under one name, so it tries the last list first.
func (l *link) listOf(r *dnswire.Record) *list {
	if r.Type != dnssd.TypePTR {
		return nil
	}
	if l.lastList == nil || l.lastList.key != string(r.Key) {
		l.lastList = l.lists[string(r.Key)]
	}
	return l.lastList
}

// sendGoodbyes sends one packet of goodbyes (§10.1) in each lane. They carry no
// cache-flush bit, which would remove another host's records of the same name.
func (l *link) sendGoodbyes() {
	w := &l.e.w
	w.Reset()
	for len(l.goodbyes) > 0 {
		set := l.goodbyes[0]
		mark, empty := w.Mark(), w.Empty()
		w.Record(dnswire.Answer, set.name, set.typ, dnswire.ClassIN, 0, set.members[0].data)
		if w.Len() > l.room(medium.IPv6) && !empty {
			w.Rewind(mark)
			break
		}
		if len(set.members) > 1 {
			l.goodbyes[0] = &rrset{name: set.name, typ: set.typ, members: set.members[1:]}
		} else if l.goodbyes = l.goodbyes[1:]; len(l.goodbyes) == 0 {
			l.goodbyes = nil
		}
	}
	for ln := range l.eachLane {
		ln.multicast(responseFlags)
	}
}
