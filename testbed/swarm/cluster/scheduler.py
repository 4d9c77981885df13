"""Dask's scheduler as a helper process, so that it answers while the command is busy."""

from gossip_learning.protocol.errors import InputError
from gossip_learning.testbed.swarm.cluster.settings import NO_DASHBOARD, set_up_dask
from gossip_learning.testbed.swarm.helper_process import Link


async def serve_for_parent(link: Link) -> None:
    """Takes the credentials and the IP addresses to listen on, and answers with a URL for each."""
    set_up_dask()
    from distributed import Scheduler

    credentials, ips = await link.receive()
    scheduler = Scheduler(
        host=[f"[{ip}]" if ":" in ip else ip for ip in ips],
        port=0,
        protocol="tls",
        security=credentials.security(),
        **NO_DASHBOARD,
    )
    try:
        await scheduler
    except (OSError, RuntimeError) as error:
        raise InputError(f"Dask's scheduler did not start: {error.__cause__ or error}") from None
    scheduler.http_server.stop()
    link.send([listener.contact_address for listener in scheduler.listeners])
    await scheduler.finished()
