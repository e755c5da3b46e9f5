package unicast

import (
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// The causes of an [Error], for use with [errors.Is].
var (
	// ErrUnreachable means that the server did not answer.
	ErrUnreachable = errors.New("no answer")

	// ErrBadReply means that the reply made no sense. See the server's log.
	ErrBadReply = errors.New("unusable reply")

	// ErrBadSignature means that the reply to a signed update is unsigned or
	// wrongly signed.
	ErrBadSignature = errors.New("reply is not signed with the key")

	// ErrBadKey means that the server does not know the key, or has another secret
	// for it. Knot also says this when its ACL denies an update.
	ErrBadKey = errors.New("key not accepted")

	// ErrClockSkew means that the two clocks differ by over 5 minutes.
	ErrClockSkew = errors.New("clocks disagree")

	// ErrRefused means that the server's policy denies the update or the query.
	ErrRefused = errors.New("refused")

	// ErrNotAuthoritative means that the server does not hold the zone.
	ErrNotAuthoritative = errors.New("not authoritative")

	// ErrServerFailure means SERVFAIL, or an RCODE with no cause of its own. See
	// the server's log.
	ErrServerFailure = errors.New("server failure")

	// ErrConflict means that the instance name or host name belongs to another owner.
	ErrConflict = errors.New("name is taken")

	// ErrRecordLimit means that a list of instances is at BIND's
	// max-records-per-type, which is 100 by default, or at the size limit of DNS.
	ErrRecordLimit = errors.New("too many records at one name")
)

// ErrNoAddress is wrapped by the error for a service that is to be published with
// this machine's addresses while it has none that may go into DNS.
var ErrNoAddress = errors.New("no address to publish")

// An Error is a failed exchange with a DNS server.
type Error struct {
	Server string     // as "host:port"
	Name   dnssd.Name // what was asked for, updated or found to be taken
	Code   int        // the reply's RCODE or TSIG error (RFC 6895 §2.3), if any
	Err    error      // wraps one of this package's causes, and says what to change
}

func (e *Error) Error() string {
	return fmt.Sprintf("DNS server %s: %v: %v", e.Server, e.Name, e.Err)
}

// Unwrap returns e.Err.
func (e *Error) Unwrap() error { return e.Err }

// errPrerequisite is the cause for an update whose prerequisites do not hold.
var errPrerequisite = fmt.Errorf("%w: it changed hands during the update; try again", ErrConflict)

// queryCause explains the RCODE of a failed query.
func queryCause(code int) error {
	switch code {
	case dns.RcodeRefused:
		return fmt.Errorf("%w (REFUSED): check the domain, and that the server lets this machine query it", ErrRefused)
	case dns.RcodeNotAuth:
		return fmt.Errorf("%w (NOTAUTH): check the domain, or name a server that holds it", ErrNotAuthoritative)
	}
	return fmt.Errorf("%w (%s): see the server's log", ErrServerFailure, codeName(code))
}

// updateCause explains the RCODE or TSIG error of a failed update.
func updateCause(code int, zone dnssd.Name, key *Key) error {
	name := codeName(code)
	switch code {
	case dns.RcodeYXDomain, dns.RcodeYXRrset, dns.RcodeNXRrset, dns.RcodeNameError:
		return errPrerequisite
	case dns.RcodeBadSig:
		return fmt.Errorf("%w (BADSIG): the server has another secret for %v; copy its key file again", ErrBadKey, key)
	case dns.RcodeBadKey:
		return fmt.Errorf("%w (BADKEY): give the server %v, with that name and algorithm, and let it update these names in zone %v", ErrBadKey, key, zone)
	case dns.RcodeRefused, dns.RcodeNotImplemented:
		if key == nil {
			return fmt.Errorf("%w (%s): the update is not signed; give a key that may update zone %v", ErrRefused, name, zone)
		}
		return fmt.Errorf("%w (%s): on the primary of zone %v, let %v update PTR, SRV, TXT, A, AAAA and DHCID records", ErrRefused, name, zone, key)
	case dns.RcodeNotAuth, dns.RcodeNotZone:
		return fmt.Errorf("%w (%s): check that this server is the primary of zone %v, and that a key is given if it wants one", ErrNotAuthoritative, name, zone)
	case dns.RcodeServerFailure:
		return fmt.Errorf("%w (%s): see the server's log; common causes are a journal that it cannot write and BIND's max-records-per-type", ErrServerFailure, name)
	}
	return queryCause(code)
}

func codeName(code int) string {
	if name, ok := dns.RcodeToString[code]; ok {
		return name
	}
	return fmt.Sprintf("RCODE %d", code)
}

// temporary reports whether err may go away without anyone's help, as after a power
// failure, when the server, its zone, the network or the clock is ready later than
// this program.
func temporary(err error) bool {
	return errors.Is(err, ErrUnreachable) || errors.Is(err, ErrNoAddress) ||
		errors.Is(err, ErrServerFailure) || errors.Is(err, ErrClockSkew)
}
