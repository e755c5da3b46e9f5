package mdns

// Stats is a snapshot of a node's counters, which only grow, and its gauges.
type Stats struct {
	Received   uint64 // packets on the node's links, its own included
	Sent       uint64 // packets
	SendErrors uint64 // packets that the system would not send
	Malformed  uint64 // packets, and records in otherwise good packets
	Ignored    uint64 // packets that RFC 6762 says to ignore, such as off-link ones
	Dropped    uint64 // records and queries that a limit turned away
	Evicted    uint64 // cached records removed to make room
	Conflicts  uint64 // times that another device was found to use one of our names

	Links        int // in use now
	Services     int // published
	CacheRecords int
	CacheBytes   int // as counted against [Config.MaxCacheBytes]
}

// Stats returns the node's counters and gauges.
func (n *Node) Stats() Stats {
	n.mu.Lock()
	defer n.mu.Unlock()
	s, e := n.stats, n.engine.Stats()
	s.Ignored, s.Dropped, s.Evicted, s.Conflicts = e.Ignored, e.Dropped, e.Evicted, e.Conflicts
	s.Links, s.Services, s.CacheRecords, s.CacheBytes = e.Links, e.Services, e.CacheRecords, e.CacheBytes
	return s
}
