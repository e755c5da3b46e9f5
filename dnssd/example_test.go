package dnssd_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

func ExampleService_Records() {
	s := dnssd.Service{
		Instance: "port 1.a",
		Type:     dnssd.Type{Name: "nvme-disc", Protocol: dnssd.TCP},
		Domain:   dnssd.MustParseName("local"),
		Subtypes: []string{"_cdc"},
		Host:     dnssd.MustParseName("array"),
		Addrs:    []netip.Addr{netip.MustParseAddr("192.0.2.7")},
		Port:     8009,
	}
	records, err := s.Records()
	if err != nil {
		log.Fatal(err)
	}
	for _, r := range records {
		fmt.Println(r)
	}
	fmt.Println(dnssd.Services(records)[0].Instance)
	// Output:
	// _cdc._sub._nvme-disc._tcp.local. 4500 PTR port 1\.a._nvme-disc._tcp.local.
	// _nvme-disc._tcp.local. 4500 PTR port 1\.a._nvme-disc._tcp.local.
	// port 1\.a._nvme-disc._tcp.local. 120 SRV 0 0 8009 array.local.
	// port 1\.a._nvme-disc._tcp.local. 4500 TXT ""
	// array.local. 120 A 192.0.2.7
	// port 1.a
}

func ExampleParseName() {
	name, err := dnssd.ParseName(`svm1\.a._nvme-disc._tcp.local`)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%q\n", name.Labels())
	// Output: ["svm1.a" "_nvme-disc" "_tcp" "local"]
}
