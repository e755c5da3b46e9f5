// Package nvmeof finds and advertises NVMe over Fabrics discovery controllers with DNS-SD,
// as NVMe Technical Proposal 8009 (TP8009) specifies. It makes no connections, so it suits
// a product that already has a discovery controller. Packages host, ddc and cdc implement
// the three roles in full.
//
// # Terms
//
//   - A direct discovery controller (DDC) describes the subsystems of one array. A
//     centralized discovery controller (CDC) describes those of a whole fabric.
//   - A link is a network interface, such as "eth1".
//   - The base name is _nvme-disc, for which hosts query. A controller is listed where it
//     answers that name. Its subtypes are _cdc and _ddcpull.
//   - A DDC that registers stops answering the base name on a link that has a CDC (A.3.4).
//     Exported names such as [Advertisement.Yielded] call this yielding.
//   - The peers of a DDC are the CDCs. Those of a CDC are the other CDCs and the DDCs that
//     ask for a pull.
//
// # Steps
//
//  1. Create a [dnssd.Browser] and a [dnssd.Publisher], for multicast DNS, a DNS server or
//     a transport of your own.
//  2. In a host, call [Discover]. To look only once, pass its result to [Collect].
//  3. In a DDC or CDC, listen, and then call [Advertise]. [Advertisement.Watch] reports the
//     peers.
//
// DNS-SD authenticates nothing: anyone on a link can claim any name, NQN or role.
//
// # Unclear passages of TP8009
//
// Section numbers such as A.3.4 stand for 8.NEW.A.3.4 of TP8009, which became §8.3.1 of the
// NVM Express Base Specification, revision 2.1. Where its text is unclear, this package
// reads it as follows.
//
//   - A.1.2.3 says that TXT pairs are "separated by commas", but its format and example
//     have length bytes (05 and 1E, in hexadecimal) and no comma. We write length bytes,
//     and read both forms.
//   - The key nqn is optional, and the case of keys is not given. We always write p and
//     then nqn in lower case, because nvme-cli reads no other case and SPDK skips a service
//     without nqn. We read any case, and take a missing NQN for the well-known one.
//   - The NQN shall be the unique one "if one is available" (A.1.2.3). Packages ddc and cdc
//     advertise their unique NQN by default. They advertise the well-known one if the
//     caller gives it, or for a controller that another program serves.
//   - The key p gives the "protocols" (A.1.2.3). We write one. From a list we take the one
//     that belongs under the protocol label. We also read p=rdma, and a transport under the
//     wrong label.
//   - A.3.4 and A.4.4 speak of an SRV record "with the service name set to" a subtype. A
//     subtype is a further PTR record (RFC 6763 §7.1). The role comes from it, so a host
//     queries the subtypes too. We also read an instance that is named under the subtype.
//   - A DDC that has only a _ddcpull record has stopped answering the base name, so we do
//     not report it to a host.
//   - In A.3.1 a, "has not been configured" for push "or" for pull means that the DDC is
//     configured for neither.
//   - In A.3.1 b, "has not been configured" for pull contradicts A.3.5. Only a DDC that
//     wants a pull answers _ddcpull.
//   - A.3.1 c requires only a DDC that pushes to look for a CDC first. Ours also looks if
//     it uses pull, because A.3.4 applies to both.
//   - A DDC stops answering "if a CDC is detected" (A.3.4). Ours stops on that link only,
//     for a CDC under either protocol label, until the last one leaves. Without
//     [AdvertiseConfig.YieldInDNS] it stays listed in DNS. A CDC that it finds in DNS never
//     affects a link, because the record of a dead CDC may stay there for ever.
//   - "_cdc_sub" (A.4.5) and "._<protocol>" (A.3.1, A.4.1) are typing errors for
//     "_cdc._sub", and for "._tcp" or "._udp".
//   - A.3.1 and A.4.1 cite section 8.2 of RFC 6762 for announcing. They mean §8.3.
//   - The Base Specification 2.1 marks _ddcpull obsolete. We use it by default, beside
//     kickstart; [AdvertiseConfig.NoPullSubtype] turns it off.
package nvmeof
