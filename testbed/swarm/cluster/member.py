"""The Dask processes that `--hosts` starts: closed to strangers, and quiet while idle.

`ssh.py` has these coroutines called in a process here, for the scheduler, and in one on each host.
The TLS key travels in those calls, and so is on no command line.
"""

import asyncio
import datetime
import logging
import os
import socket
import sys
from tempfile import TemporaryDirectory
from typing import NamedTuple

import dask
import psutil
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Scheduler, Security, Worker

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.limits import cores

# A host that has been silent for so many seconds is lost. Dask's own limit is five minutes.
SILENCE = 15

_CONFIG = {
    "distributed.scheduler.worker-ttl": f"{SILENCE}s",
    "distributed.comm.timeouts.tcp": f"{SILENCE}s",
    "distributed.comm.timeouts.connect": "10s",
    # Or every message for a host would open a TLS connection of its own.
    "distributed.scheduler.reuse-broadcast-comm": True,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's watch on itself wakes a hundred times a second, and takes that CPU from the peers.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "1s",
}


class Credentials(NamedTuple):
    """One self-signed certificate, which both ends of every connection must show."""

    certificate: str
    key: str

    def security(self) -> Security:
        roles = ("client", "scheduler", "worker")
        return Security(
            require_encryption=True,
            tls_ca_file=self.certificate,
            **{f"tls_{role}_cert": self.certificate for role in roles},
            **{f"tls_{role}_key": self.key for role in roles},
        )


async def new_credentials() -> Credentials:
    """Valid at any date. Dask's own is valid from now, so a host that lags would refuse it."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "gossip-testbed")])
    dates = datetime.datetime(1960, 1, 1), datetime.datetime(9999, 12, 31)
    unsigned = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *dates
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    return Credentials(
        unsigned.sign(key, hashes.SHA256()).public_bytes(pem).decode(),
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain).decode(),
    )


def _set_up(credentials: Credentials) -> dict[str, object]:
    """Returns a server's options. What goes wrong in it reaches the user as an error, not a log."""
    dask.config.set(_CONFIG)
    logging.disable()
    # Dask always opens an HTTP port. It has no routes, is on loopback, and is closed once open.
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return {"protocol": "tls", "security": credentials.security(), **no_dashboard}


async def start_scheduler(credentials: Credentials, ips: list[str]) -> dict[str, str]:
    """Returns its URL at each of these addresses."""
    scheduler = Scheduler(host=[str(HostPort(ip, 0)) for ip in ips], **_set_up(credentials))
    try:
        await scheduler.start()
    except (OSError, RuntimeError) as error:
        raise InputError(f"Dask's scheduler did not start: {error.__cause__ or error}") from None
    scheduler.http_server.stop()
    return {ip: each.contact_address for ip, each in zip(ips, scheduler.listeners, strict=True)}


async def own_ip() -> str:
    """The one that SSH came to, or the IPv4 one of that link: it may be link-local IPv6."""
    reached_at = os.environ["SSH_CONNECTION"].split()[2]
    if ":" in reached_at:
        for link in psutil.net_if_addrs().values():
            if any(each.address == reached_at for each in link):
                return next((e.address for e in link if e.family == socket.AF_INET), reached_at)
    return reached_at


async def start_worker(credentials: Credentials, ip: str, name: str, scheduler: str) -> None:
    options = _set_up(credentials) | {"name": name, "nthreads": cores(), "memory_limit": 0}
    # Dask wants a folder. Nothing is stored there, so it goes at once and cannot be left behind.
    with TemporaryDirectory(prefix="gossip-testbed-") as folder:
        worker = Worker(scheduler, host=str(HostPort(ip, 0)), local_directory=folder, **options)
        sys.path.remove(worker.local_directory)
    try:
        await asyncio.wait_for(worker.start(), SILENCE)
    except Exception as error:
        cause = str(error.__cause__ or error) or "timed out"
        raise InputError(
            f"it cannot join this machine's scheduler at {scheduler} ({cause})",
            "let TCP from the hosts through this machine's firewall",
        ) from None
    worker.http_server.stop()
    # If the network goes, SSH does not notice for long, but Dask does.
    asyncio.create_task(worker.finished()).add_done_callback(lambda _: os._exit(0))
