package unicast

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"github.com/nvmfkit/nvmfkit/internal/textfile"
)

const maxKeyFile = 64 << 10

// ReadKey reads a key from a file, as [ParseKey] does.
func ReadKey(path string) (*Key, error) {
	f, err := os.Open(path)
	if err != nil {
		if e, ok := errors.AsType[*fs.PathError](err); ok && mayBeKey.MatchString(path) {
			return nil, fmt.Errorf("%w: %w; give the path of a key file, not the key itself", ErrInvalidKey, e.Err)
		}
		return nil, fmt.Errorf("key file: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxKeyFile+1))
	if err != nil {
		return nil, fmt.Errorf("key file: %w", err)
	}
	key, err := ParseKey(data)
	if err != nil {
		return nil, fmt.Errorf("key file %q: %w", path, err)
	}
	return key, nil
}

// ParseKey reads one key from up to 64 KiB of text, in one of three forms: the
// key statement that BIND's tsig-keygen writes, the YAML that Knot's keymgr -t
// writes, or a line "algorithm:name:secret", as for nsupdate -y.
//
// The text may be UTF-8, or UTF-16 with a byte order mark, and have any line ends,
// comments and typographic quotes. Errors wrap [ErrInvalidKey].
func ParseKey(data []byte) (*Key, error) {
	if len(data) > maxKeyFile {
		return nil, fmt.Errorf("%w: the text is over the limit of %d bytes", ErrInvalidKey, maxKeyFile)
	}
	text := typography.Replace(textfile.Decode(data))
	if strings.Contains(text, "\x00") {
		return nil, fmt.Errorf("%w: the text has NUL bytes; save it as UTF-8, or as UTF-16 with a byte order mark", ErrInvalidKey)
	}
	var f keyFields
	var err error
	switch m := oneLineKey.FindStringSubmatch(hashComment.ReplaceAllString(text, "")); {
	case m != nil:
		f = keyFields{algorithm: m[1], name: m[2], secret: m[3]}
	case yamlName.MatchString(text):
		err = f.readYAML(text)
	default:
		err = f.readStatement(text)
	}
	if err != nil {
		return nil, err
	}
	if f.name == "" || f.algorithm == "" || f.secret == "" {
		return nil, fmt.Errorf("%w: it needs a name, an algorithm and a secret, as tsig-keygen and keymgr -t write them", ErrInvalidKey)
	}
	secret, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(f.secret), ""))
	if err != nil {
		return nil, fmt.Errorf("%w: its secret is not base64; copy all of it, with any = at its end", ErrInvalidKey)
	}
	return NewKey(f.name, f.algorithm, secret)
}

var (
	typography = strings.NewReplacer("“", `"`, "”", `"`, "„", `"`, "‘", "'", "’", "'", "\u00a0", " ", "\u200b", "", "\ufeff", "", "\x1a", "")

	hashComment = regexp.MustCompile(`(?m)(^|[ \t])#.*`)
	oneLineKey  = regexp.MustCompile(`^\s*((?i:hmac-)[\w.-]+):([^\s:]+):(\S+)\s*$`)
	yamlName    = regexp.MustCompile(`(?im)^[ \t-]*id[ \t]*:`)

	// mayBeKey matches a key in any of its forms, and a secret alone: base64 that is
	// padded, or is the 64 characters of a SHA-384 secret.
	mayBeKey = regexp.MustCompile(`(?i)hmac-[\w.-]+:|secret[\s:]|[a-z0-9+/]{20}=|(^|:)[a-z0-9+/]{64}\s*$`)

	// A token of named.conf is a comment, a string, a word or one other character.
	confToken = regexp.MustCompile(`#.*|//.*|/\*(?s:.*?)\*/|"[^"]*"|'[^']*'|[^\s{};"']+|\S`)
)

// keyFields are the parts of a key, as text.
type keyFields struct{ name, algorithm, secret string }

// set stores the value of a field that was read on a line.
func (f *keyFields) set(line int, field, value string) error {
	var p *string
	switch strings.ToLower(field) {
	case "key", "id":
		p = &f.name
	case "algorithm":
		p = &f.algorithm
	case "secret":
		p = &f.secret
	default:
		return fmt.Errorf("%w: line %d is not the name, algorithm or secret of a key; give the output of tsig-keygen or keymgr -t", ErrInvalidKey, line)
	}
	if *p != "" {
		return fmt.Errorf("%w: line %d belongs to a second key; keep one key in a file", ErrInvalidKey, line)
	}
	*p = strings.Trim(value, "\"' \t")
	return nil
}

func (f *keyFields) readYAML(text string) error {
	for i, line := range strings.Split(hashComment.ReplaceAllString(text, ""), "\n") {
		field, value, _ := strings.Cut(strings.TrimLeft(line, " \t-"), ":")
		// The section heading "key:" has no value, and so sets nothing.
		if field = strings.TrimSpace(field); field == "" || field == "comment" {
			continue
		}
		if err := f.set(i+1, field, value); err != nil {
			return err
		}
	}
	return nil
}

func (f *keyFields) readStatement(text string) error {
	field, line, counted := "", 1, 0
	for _, span := range confToken.FindAllStringIndex(text, -1) {
		token := text[span[0]:span[1]]
		switch {
		case token[0] == '#', strings.HasPrefix(token, "//"), strings.HasPrefix(token, "/*"):
		case field == "" && strings.Contains("{};", token):
		case field == "":
			field = token
			line, counted = line+strings.Count(text[counted:span[0]], "\n"), span[0]
		default:
			if err := f.set(line, field, strings.Trim(token, "{};")); err != nil {
				return err
			}
			field = ""
		}
	}
	if field != "" {
		return cmp.Or(f.set(line, field, ""), fmt.Errorf("%w: line %d is cut short", ErrInvalidKey, line))
	}
	return nil
}
