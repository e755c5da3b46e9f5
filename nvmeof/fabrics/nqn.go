package fabrics

import (
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// An NQN is an NVMe Qualified Name, the name of a host or subsystem (§4.7).
// Names are compared byte for byte, so == is the right test.
type NQN string

// DiscoveryNQN is the well-known name to which every discovery subsystem
// answers. It identifies none of them.
const DiscoveryNQN NQN = "nqn.2014-08.org.nvmexpress.discovery"

// MaxNQNLen is the greatest length of an NQN in bytes.
const MaxNQNLen = 223

const uuidPrefix = "nqn.2014-08.org.nvmexpress:uuid:"

// ErrInvalid is wrapped by the error for an NVMe-oF value or setting that breaks
// a rule, here and in the packages that build on this one. The error's text gives
// the value and the rule.
var ErrInvalid = errors.New("invalid")

// NewNQN returns a random name in the UUID form.
func NewNQN() NQN { return NewUUID().NQN() }

// ParseNQN accepts a name that someone else chose: 1 to [MaxNQNLen] bytes of
// UTF-8 with no control characters, line separators or marks of text direction.
// The result is safe to print. It may still hold commas, slashes and spaces.
func ParseNQN(s string) (NQN, error) {
	if rule := checkText(s, MaxNQNLen); rule != "" {
		return "", fmt.Errorf("%w NQN %.256q: %s", ErrInvalid, s, rule)
	}
	return NQN(s), nil
}

// checkText returns the rule that s breaks, or "".
func checkText(s string, limit int) string {
	switch {
	case s == "":
		return "must not be empty"
	case len(s) > limit:
		return fmt.Sprintf("has %d bytes, the limit is %d", len(s), limit)
	case printableASCII(s): // the usual case, and the fastest to check
	case !utf8.ValidString(s):
		return "must be UTF-8"
	case strings.ContainsFunc(s, unprintable):
		return "must not hold control characters"
	}
	return ""
}

func printableASCII(s string) bool {
	for i := range len(s) {
		if s[i] < ' ' || s[i] > '~' {
			return false
		}
	}
	return true
}

func unprintable(r rune) bool {
	if r < utf8.RuneSelf {
		return r < ' ' || r == 0x7f
	}
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// Validate reports whether n has one of the forms of §4.7: [DiscoveryNQN],
// "nqn.2014-08.org.nvmexpress:uuid:" and a UUID, or
// "nqn.yyyy-mm.reversed.domain:text".
func (n NQN) Validate() error {
	if _, err := ParseNQN(string(n)); err != nil {
		return err
	}
	if rule := n.checkForm(); rule != "" {
		return fmt.Errorf("%w NQN %q: %s", ErrInvalid, string(n), rule)
	}
	return nil
}

func (n NQN) checkForm() string {
	const form = `must look like "nqn.2026-01.org.example:name"`
	if n == DiscoveryNQN {
		return ""
	}
	if strings.HasPrefix(string(n), uuidPrefix) {
		if _, ok := n.UUID(); !ok {
			return `"uuid:" must be followed by a UUID of 36 characters`
		}
		return ""
	}
	rest, ok := strings.CutPrefix(string(n), "nqn.")
	if !ok {
		return form
	}
	date, rest, _ := strings.Cut(rest, ".")
	if _, err := time.Parse("2006-01", date); err != nil {
		return "the date is not yyyy-mm; it " + form
	}
	domain, text, _ := strings.Cut(rest, ":")
	if text == "" {
		return "a colon and a name must follow the domain; it " + form
	}
	for label := range strings.SplitSeq(domain, ".") {
		if !isLabel(label) {
			return fmt.Sprintf("domain label %q must be 1 to 63 letters, digits and inner hyphens", label)
		}
	}
	return ""
}

// isLabel reports whether s is a host name label (RFC 1123 §2.1).
func isLabel(s string) bool {
	if s == "" || len(s) > 63 || s[0] == '-' || s[len(s)-1] == '-' {
		return false
	}
	return !strings.ContainsFunc(s, func(r rune) bool {
		return r >= utf8.RuneSelf || r != '-' && !unicode.IsLetter(r) && !unicode.IsDigit(r)
	})
}

// UUID returns the UUID of a name in the UUID form.
func (n NQN) UUID() (UUID, bool) {
	s, ok := strings.CutPrefix(string(n), uuidPrefix)
	if !ok {
		return UUID{}, false
	}
	u, err := ParseUUID(s)
	return u, err == nil
}
