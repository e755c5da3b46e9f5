package nvmecli

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// An option is one of "nvme connect-all", in any release of nvme-cli 2.
type option struct {
	long  string
	short byte
	flag  bool // it takes no value
}

var options = []option{
	{"transport", 't', false}, {"traddr", 'a', false}, {"trsvcid", 's', false}, {"nqn", 'n', false},
	{"host-traddr", 'w', false}, {"host-iface", 'f', false}, {"hostnqn", 'q', false}, {"hostid", 'I', false},

	{"dhchap-secret", 'S', false}, {"dhchap-ctrl-secret", 'C', false}, {"tls", 0, true}, {"concat", 0, true},
	{"keyring", 0, false}, {"tls-key", 0, false}, {"tls-key-identity", 0, false},

	{"nr-io-queues", 'i', false}, {"nr-write-queues", 'W', false}, {"nr-poll-queues", 'P', false}, {"queue-size", 'Q', false},
	{"keep-alive-tmo", 'k', false}, {"reconnect-delay", 'c', false}, {"ctrl-loss-tmo", 'l', false}, {"fast-io-fail-tmo", 'F', false},
	{"hdr-digest", 'g', true}, {"data-digest", 'G', true},

	{"tos", 'T', false}, {"duplicate-connect", 'D', true}, {"disable-sqflow", 'd', true},
	{"persistent", 'p', true}, {"quiet", 0, true}, {"verbose", 'v', true}, {"force", 0, true},
	{"output-format", 'o', false}, {"raw", 'r', false},
}

// A word runs to the next space that is not in quotes.
var word = regexp.MustCompile(`(?:"[^"]*"|'[^']*'|[^\s\pZ])+`)

func (s *site) readConf(file, text string) {
	number := 0
	for line := range strings.Lines(text) {
		number++
		words := word.FindAllString(line, -1)
		if i := slices.IndexFunc(words, func(w string) bool { return w[0] == '#' }); i >= 0 {
			words = words[:i]
		}
		if len(words) == 0 {
			continue
		}
		where := fmt.Sprintf("%s, line %d", file, number)
		if values, err := parseLine(words); err != nil {
			s.problem(where, fmt.Errorf("skipped: %w", err))
		} else {
			s.add(&entry{where: where, discovery: true}, values)
		}
	}
}

// parseLine returns the values of the options, by their long names. The last counts.
func parseLine(words []string) (map[string]string, error) {
	values := make(map[string]string)
	for i := 0; i < len(words); i++ {
		name, value, _ := strings.Cut(words[i], "=")
		if !strings.HasPrefix(name, "-") || strings.Trim(name, "-") == "" {
			return nil, fmt.Errorf("%w word %d: must be an option, such as --traddr", fabrics.ErrInvalid, i+1)
		}
		o, ok := findLong(name)
		// Short options may be joined, and the last may have its value attached.
		for rest := words[i][1:]; !ok; values[o.long] = "true" {
			j := slices.IndexFunc(options, func(o option) bool { return o.short != 0 && o.short == rest[0] })
			if j < 0 {
				return nil, fmt.Errorf("%w option %s: it is unknown or ambiguous", fabrics.ErrInvalid, shown(name))
			}
			o, rest = options[j], rest[1:]
			value, ok = strings.TrimPrefix(rest, "="), !o.flag || rest == "" || rest[0] == '='
		}
		for !o.flag && value == "" && i+1 < len(words) && !looksLikeOption.MatchString(words[i+1]) {
			i++
			value = strings.TrimPrefix(words[i], "=")
		}
		if value == "" && !o.flag {
			return nil, fmt.Errorf("%w option --%s: it needs a value", fabrics.ErrInvalid, o.long)
		} else if value == "" {
			value = "true"
		}
		values[o.long] = strings.Trim(value, `"'`)
	}
	return values, nil
}

var looksLikeOption = regexp.MustCompile(`^--?[A-Za-z]`)

// findLong returns the long option with that name, or the only one that begins with
// it. One dash is enough, as for getopt_long_only(3).
func findLong(name string) (found option, ok bool) {
	if len(name) == 2 {
		return found, false
	}
	name, matches := longName(strings.TrimLeft(name, "-")), 0
	for _, o := range options {
		if o.long == name {
			return o, true
		}
		if strings.HasPrefix(o.long, name) {
			found, matches = o, matches+1
		}
	}
	return found, matches == 1
}

func longName(name string) string { return strings.ReplaceAll(strings.ToLower(name), "_", "-") }

var harmless = regexp.MustCompile(`^[A-Za-z_-]{0,32}`)

// shown quotes the name of a setting, up to anything that could be part of a secret.
func shown(name string) string { return fmt.Sprintf("%q", harmless.FindString(name)) }
