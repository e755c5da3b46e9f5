package host

import "fmt"

// Conflicts returns one line for each other program on this machine that connects
// subsystems by itself, and so bypasses a [Policy]: nvme-cli's udev rules and discovery
// daemon, and nvme-stas. It sees only the files and processes of its own container.
func Conflicts() []string { return conflicts(systemKernel()) }

func conflicts(k kernel) (all []string) {
	if rules := k.autoconnectRules(); rules != "" {
		all = append(all, fmt.Sprintf("%s runs nvme connect-all when a discovery connection of the kernel reports a change, "+
			"so controllers over RDMA are polled instead; mask it to get their events", rules))
	}
	for _, daemon := range k.daemons() {
		all = append(all, daemon+" is running, and connects and disconnects by its own rules; stop it, or have it exclude these subsystems")
	}
	return all
}
