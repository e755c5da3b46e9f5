package nvmetcp

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

const (
	zoneLockTime    = 30 * time.Second // from the Lookup (§8.3.2.3.8.2)
	maxSessionLocks = 16
	maxZoneKeys     = 1 << 16
	maxZoneBytes    = 2 * maxGroupLen // in the fragments of all locks
)

// A zoneTable has a server's keys of zone groups, and the locks on those that are being
// changed. The zero value is empty.
type zoneTable struct {
	mu      sync.Mutex
	keys    map[zoning.GroupID]uint32
	ids     map[uint32]zoning.GroupID
	lastKey uint32
	locks   map[zoning.GroupID]*zoneLock
	bytes   int
}

// A zoneLock belongs to a connection, since several controllers may share an NQN.
type zoneLock struct {
	holder *session
	until  time.Time // zero while a hook performs the change
	data   []byte    // the fragments so far
}

// key returns that of a group, which it makes if need be.
func (t *zoneTable) key(id zoning.GroupID) uint32 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if key, ok := t.keys[id]; ok {
		return key
	}
	if t.keys == nil {
		// Keys start at a random value, so a key from before a restart is unlikely to name
		// another group.
		t.keys, t.ids, t.lastKey = make(map[zoning.GroupID]uint32), make(map[uint32]zoning.GroupID), rand.Uint32()
	}
	// The table is not told when a group goes, so a full one drops any key not in use.
	for old, key := range t.keys {
		if len(t.keys) < maxZoneKeys {
			break
		} else if t.locks[old] == nil {
			delete(t.keys, old)
			delete(t.ids, key)
		}
	}
	for taken := true; taken; _, taken = t.ids[t.lastKey] {
		t.lastKey++
	}
	t.keys[id], t.ids[t.lastKey] = t.lastKey, id
	return t.lastKey
}

// id returns the group that has a key.
func (t *zoneTable) id(key uint32) (zoning.GroupID, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	id, ok := t.ids[key]
	if !ok {
		return id, fmt.Errorf("%w: key %#x", zoning.ErrNotFound, key)
	}
	return id, nil
}

// forget ends the use of the key of a group that is gone.
func (t *zoneTable) forget(id zoning.GroupID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if key, ok := t.keys[id]; ok {
		delete(t.keys, id)
		delete(t.ids, key)
	}
}

// check fails if a connection other than s has locked a group.
func (t *zoneTable) check(s *session, id zoning.GroupID) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, err := t.heldBy(s, id)
	return err
}

// heldBy returns the lock that s has on a group, if any. The caller holds t.mu, as for drop.
func (t *zoneTable) heldBy(s *session, id zoning.GroupID) (*zoneLock, error) {
	switch l := t.locks[id]; {
	case l == nil || l.expired():
		t.drop(id)
		return nil, nil
	case l.holder == s:
		return l, nil
	}
	return nil, fmt.Errorf("%w: %v", zoning.ErrLocked, id)
}

func (l *zoneLock) expired() bool { return !l.until.IsZero() && !time.Now().Before(l.until) }

func (t *zoneTable) drop(id zoning.GroupID) {
	if l := t.locks[id]; l != nil {
		t.bytes -= len(l.data)
		delete(t.locks, id)
	}
}

// lock locks a group for s until a time. If s has the lock already, it starts afresh.
func (t *zoneTable) lock(s *session, id zoning.GroupID, until time.Time) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, err := t.heldBy(s, id); err != nil {
		return err
	}
	t.drop(id)
	var held int
	for other, l := range t.locks {
		if l.expired() {
			t.drop(other)
		} else if l.holder == s {
			held++
		}
	}
	if held == maxSessionLocks {
		return fmt.Errorf("%w: one connection can change %d zone groups at once", ErrNoResources, maxSessionLocks)
	}
	if t.locks == nil {
		t.locks = make(map[zoning.GroupID]*zoneLock)
	}
	t.locks[id] = &zoneLock{holder: s, until: until}
	return nil
}

// add takes a fragment. With the last it returns them all, and the lock no longer expires.
func (t *zoneTable) add(s *session, id zoning.GroupID, offset uint32, fragment []byte, last bool) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch l, err := t.heldBy(s, id); {
	case err != nil:
		return nil, err
	case l == nil:
		return nil, fmt.Errorf("%w: %v is not locked, or was for more than %v", zoning.ErrNotFound, id, zoneLockTime)
	case int64(offset) != int64(len(l.data)):
		return nil, badField("fragment at offset", offset, fmt.Sprint("the next is at ", len(l.data)))
	case len(l.data)+len(fragment) > maxGroupLen || t.bytes+len(fragment) > maxZoneBytes:
		return nil, fmt.Errorf("%w: no room for zone group %v", ErrNoResources, id)
	default:
		l.data, t.bytes = append(l.data, fragment...), t.bytes+len(fragment)
		if last {
			l.until = time.Time{}
		}
		return l.data, nil
	}
}

// unlock ends the lock that s has on a group, if any.
func (t *zoneTable) unlock(s *session, id zoning.GroupID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l, _ := t.heldBy(s, id); l != nil {
		t.drop(id)
	}
}

// unlockAll ends the locks of a connection that has ended or was reset.
func (t *zoneTable) unlockAll(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, l := range t.locks {
		if l.holder == s {
			t.drop(id)
		}
	}
}
