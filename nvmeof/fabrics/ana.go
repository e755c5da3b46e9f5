package fabrics

// An ANAState says how well one path reaches a namespace (Asymmetric Namespace Access,
// §8.1.1), in the words of Linux. It is empty where there is no such report.
type ANAState string

// The states of Figure 224.
const (
	ANAOptimized      ANAState = "optimized"       // hosts prefer this path
	ANANonOptimized   ANAState = "non-optimized"   // hosts use it if no path is optimized
	ANAInaccessible   ANAState = "inaccessible"    // a passive path
	ANAPersistentLoss ANAState = "persistent-loss" // inaccessible for good: no state can follow it
	ANAChange         ANAState = "change"          // between two states
)

// Accessible reports whether the path carries I/O, as one without a state does. On any
// other path, I/O fails with a status that makes the host try another, or wait.
func (s ANAState) Accessible() bool { return s == "" || s == ANAOptimized || s == ANANonOptimized }
