package fabrics

// A Kind says what an [Entry] describes (SUBTYPE, Figure 294).
type Kind uint8

// The kinds of entry.
const (
	Subsystem        Kind = iota // "subsystem": an NVM subsystem, which holds storage
	Referral                     // "referral": another discovery subsystem
	CurrentDiscovery             // "current": a port of the discovery subsystem that serves the log
)

var kinds = enum[Kind]{"kind", []string{"subsystem", "referral", "current"}}

// String returns the text form.
func (k Kind) String() string { return kinds.format(k) }

// MarshalText implements [encoding.TextMarshaler].
func (k Kind) MarshalText() ([]byte, error) { return kinds.marshal(k) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (k *Kind) UnmarshalText(text []byte) error { return kinds.unmarshal(k, text) }

// A Requirement says whether a port insists on a secure channel (TREQ,
// Figure 294).
type Requirement uint8

// The requirements.
const (
	SecureUnstated    Requirement = iota // "unstated"
	SecureRequired                       // "required"
	SecureNotRequired                    // "not-required"
)

var requirements = enum[Requirement]{"requirement", []string{"unstated", "required", "not-required"}}

// String returns the text form.
func (r Requirement) String() string { return requirements.format(r) }

// MarshalText implements [encoding.TextMarshaler].
func (r Requirement) MarshalText() ([]byte, error) { return requirements.marshal(r) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *Requirement) UnmarshalText(text []byte) error { return requirements.unmarshal(r, text) }

// Authentication says whether a port insists on in-band authentication (TREQ,
// Figure 294).
type Authentication uint8

// The demands for authentication.
const (
	AuthUnstated          Authentication = iota // "unstated"
	AuthRequired                                // "required"
	AuthThenSecureChannel                       // "secure-channel": required, and followed by a secure channel
)

var authentications = enum[Authentication]{"authentication", []string{"unstated", "required", "secure-channel"}}

// String returns the text form.
func (a Authentication) String() string { return authentications.format(a) }

// MarshalText implements [encoding.TextMarshaler].
func (a Authentication) MarshalText() ([]byte, error) { return authentications.marshal(a) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (a *Authentication) UnmarshalText(text []byte) error { return authentications.unmarshal(a, text) }

// Security is the secure channel that a TCP port offers (SECTYPE).
type Security uint8

// The secure channels.
const (
	NoSecurity Security = iota // "none"
	TLS12                      // "tls1.2"
	TLS13                      // "tls1.3"
)

var securities = enum[Security]{"security", []string{"none", "tls1.2", "tls1.3"}}

// String returns the text form.
func (s Security) String() string { return securities.format(s) }

// MarshalText implements [encoding.TextMarshaler].
func (s Security) MarshalText() ([]byte, error) { return securities.marshal(s) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Security) UnmarshalText(text []byte) error { return securities.unmarshal(s, text) }

// A Role is the part that a discovery controller plays (DCTYPE, Figure 312).
type Role uint8

// The roles.
const (
	NoRole Role = iota // "none": not reported, as by controllers older than TP8010
	DDC                // "ddc": a direct discovery controller, which describes its own subsystems
	CDC                // "cdc": a centralized discovery controller, which describes the fabric
)

var roles = enum[Role]{"role", []string{"none", "ddc", "cdc"}}

// String returns the text form.
func (r Role) String() string { return roles.format(r) }

// MarshalText implements [encoding.TextMarshaler].
func (r Role) MarshalText() ([]byte, error) { return roles.marshal(r) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *Role) UnmarshalText(text []byte) error { return roles.unmarshal(r, text) }
