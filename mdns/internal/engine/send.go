package engine

import (
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// Bulk output is paced, so that 10,000 services do not overrun the socket
// buffers of their listeners: a lane sends bursts of 16 packets, 100 a second.
const (
	burstWindow = 10 * time.Millisecond
	packetCost  = burstWindow / 16
)

// minMTU has room for any PTR record, with its two names. Below it, IP fragments.
const minMTU = 600

// headerLen is the size of the IP and UDP headers.
var headerLen = [medium.Families]int{20 + 8, 40 + 8}

// room returns the size of the largest message that needs no fragments, and no
// jumbo frames (§17).
func (l *link) room(f medium.Family) int { return min(max(l.MTU, minMTU), 1500) - headerLen[f] }

// multicast sends the message in the engine's writer to the group.
func (ln *lane) multicast(flags dnswire.Flags) {
	ln.sendPaced(ln.source, ln.family.Group(), flags)
}

// sendPaced sends the message in the engine's writer and counts it toward the pace.
func (l *link) sendPaced(src, dst netip.Addr, flags dnswire.Flags) {
	cost := packetCost
	if l.lanes[medium.IPv4] != nil && l.lanes[medium.IPv6] != nil {
		cost /= 2
	}
	l.busy = min(max(l.busy, l.e.now)+cost, l.e.now+2*burstWindow)
	l.send(src, netip.AddrPortFrom(dst, medium.Port), l.e.w.Finish(0, flags))
}

func (l *link) send(src netip.Addr, dst netip.AddrPort, data []byte) {
	l.e.cfg.Send(medium.Packet{Link: l.Index, Src: netip.AddrPortFrom(src, medium.Port), Dst: dst, Data: data})
}

func (l *link) paused() bool { return l.busy >= l.e.now+burstWindow }

// advance sends what is due, taking each kind in turn while the pace allows.
func (l *link) advance() {
	now := l.e.now
	for q := range l.held.take(now) {
		q.release()
		q.conclude(now)
	}
	for !l.paused() && l.nextSend() <= now {
		l.sendProbes()
		// A goodbye goes before whatever replaces it (§8.4).
		if len(l.goodbyes) > 0 {
			l.sendGoodbyes()
		} else {
			for ln := range l.eachLane {
				ln.sendAnswers()
			}
		}
		l.sendQuestions()
		l.sendReply()
	}
}

func (l *link) nextSend() Time {
	if len(l.goodbyes) > 0 {
		return longAgo
	}
	next := min(l.probes.next(), l.questions.next(), l.replies.next())
	for ln := range l.eachLane {
		next = min(next, ln.pending.next())
	}
	return next
}

func (l *link) deadline() Time {
	next := l.nextSend()
	if l.paused() {
		next = max(next, l.busy)
	}
	return min(next, l.held.next())
}
