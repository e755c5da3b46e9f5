module github.com/nvmfkit/nvmfkit/internal/bench

go 1.26.0

require (
	github.com/hashicorp/mdns v1.0.7
	github.com/miekg/dns v1.1.73
	github.com/nvmfkit/nvmfkit v0.0.0
	github.com/pion/mdns/v2 v2.2.2
	github.com/stretchr/testify v1.12.1
	golang.org/x/net v0.64.0
	golang.org/x/sys v0.50.0
)

require (
	github.com/pion/logging v0.2.4 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
)

replace github.com/nvmfkit/nvmfkit => ../..
