"""Browse or publish with python-zeroconf until SIGTERM; see zeroconf.go."""

import json
import signal
import socket
import sys

from zeroconf import IPVersion, ServiceBrowser, ServiceInfo, ServiceStateChange, Zeroconf


def say(*fields):
    # One write, since each browser has a thread of its own.
    sys.stdout.write(";".join(map(str, fields)) + "\n")


def show(zeroconf, service_type, name, state_change):
    fields = [service_type.removesuffix(".local."), name.rsplit(".", 4)[0]]
    if state_change is ServiceStateChange.Removed:
        say("removed", *fields)
    elif info := zeroconf.get_service_info(service_type, name, timeout=30000):
        addrs = ",".join(info.parsed_addresses(IPVersion.V4Only))
        txt = b" ".join(k + b"=" + (v or b"") for k, v in info.properties.items())
        say("added", *fields, info.server, addrs, info.port, txt.decode())


def browse(zc, addr, types):
    # One browser for each type: a shared one reports an instance only once.
    for t in types:
        ServiceBrowser(zc, t + ".local.", handlers=[show])
    say("browsing")


def publish(zc, addr, s):
    # A registry holds one type for a name, so each subtype needs its own.
    for i, prefix in enumerate([""] + [sub + "._sub." for sub in s["Subtypes"] or []]):
        if i > 0:
            zc = start(addr)
        info = ServiceInfo(
            f"{prefix}{s['Type']}.local.",
            f"{s['Instance']}.{s['Type']}.local.",
            port=s["Port"],
            properties=b"".join(bytes([len(t.encode())]) + t.encode() for t in s["TXT"] or []),
            server="zeroconf.local.",
            addresses=[socket.inet_aton(addr)],
        )
        zc.register_service(info, cooperating_responders=i > 0)
    say("published")


def start(addr):
    running.append(Zeroconf(interfaces=[addr]))
    return running[-1]


running = []
verb, address, argument = sys.argv[1:]
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
{"browse": browse, "publish": publish}[verb](start(address), address, json.loads(argument))
signal.sigwait([signal.SIGTERM])
for instance in running:
    instance.close()
