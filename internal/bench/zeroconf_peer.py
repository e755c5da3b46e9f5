"""python-zeroconf as a responder or a browser: zeroconf_peer.py MODE ADDRESS SERVICES."""

import asyncio
import signal
import socket
import sys
import time

from zeroconf import DNSQuestionType, ServiceStateChange
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

TYPE = "_nvme-disc._tcp.local."


async def publish(address, services):
    zc = AsyncZeroconf(interfaces=[address])
    await asyncio.gather(*(
        zc.async_register_service(AsyncServiceInfo(
            TYPE, f"ddc-{i:05d}.{TYPE}", port=8009, server="box.local.",
            addresses=[socket.inet_aton(address)],
            properties={"p": "tcp", "nqn": f"nqn.2026-01.org.example:{i:05d}"},
        )) for i in range(services)))


async def browse(address, services):
    start, cpu = time.monotonic(), time.process_time()
    zc = AsyncZeroconf(interfaces=[address])
    resolved, tasks = set(), []

    async def resolve(name):
        info = AsyncServiceInfo(TYPE, name)
        if await info.async_request(zc.zeroconf, 20000) and info.addresses:
            resolved.add(name)
            if len(resolved) == services:
                print("resolved", time.monotonic() - start, time.process_time() - cpu, flush=True)

    def changed(zeroconf, service_type, name, state_change):
        if state_change is ServiceStateChange.Added:
            tasks.append(asyncio.ensure_future(resolve(name)))

    AsyncServiceBrowser(zc.zeroconf, TYPE, handlers=[changed], question_type=DNSQuestionType.QM)


async def main(mode, address, services):
    start = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, start.set)
    print("ready", flush=True)
    await start.wait()
    await {"publish": publish, "browse": browse}[mode](address, int(services))
    await asyncio.Event().wait()


asyncio.run(main(*sys.argv[1:]))
