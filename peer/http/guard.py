"""Decides who may use a server.

With a token, only its bearer gets in, except on public paths. Where none is needed, the danger is a
web page in the user's browser: its requests carry a foreign Origin or, if it has pointed its own
name at this machine, a foreign Host.
"""

import hmac
import ipaddress
from collections.abc import Iterable, Sequence
from functools import lru_cache

from aiohttp import web


class Guard:
    def __init__(self, token: str | None = None, open_paths: Iterable[str] = ()) -> None:
        self.token = token
        # Open paths reveal nothing. Public ones need no token, but are still closed to web pages.
        self.open_paths = set(open_paths)
        self.public_paths: set[str] = set()
        # If there are any, the paths are public only to these.
        self.public_networks: Sequence[ipaddress.IPv4Network | ipaddress.IPv6Network] = ()

    def check(self, request: web.Request) -> None:
        if (path := request.rel_url.raw_path) in self.open_paths:
            return
        host, origin = request.headers.get("Host", "localhost"), request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2] != host:
            raise web.HTTPForbidden(text="requests from other sites' pages are refused")
        if self.token is None and not _is_literal(host):
            why = "without a token, the Host must be localhost or an IP address"
            raise web.HTTPForbidden(text=why)
        if path not in self.public_paths:
            self.require_token(request)
        elif self.public_networks and not self._is_listed(request.remote):
            self.require_token(
                request,
                f"; {request.remote} is not in --public-to (GOSSIP_PUBLIC_TO). Under Compose, "
                "`docker compose exec seed cat /swarm/http.token` prints the token",
            )
        # A browser gives every POST an Origin, so other programs may use any name for the server.
        elif not (_is_literal(host) or (request.method == "POST" and origin is None)):
            self.require_token(request, "; or use localhost or an IP address as the Host")

    def _is_listed(self, remote: str | None) -> bool:
        # A socket on [::] shows an IPv4 client as ::ffff:A.B.C.D.
        ip = ipaddress.ip_address(remote or "::")
        ip = getattr(ip, "ipv4_mapped", None) or ip
        return any(ip in network for network in self.public_networks)

    def require_token(self, request: web.Request, hint: str = "") -> None:
        """For what is private even on a public path."""
        if self.token is None:
            return
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        given = offered.strip().encode(errors="replace")
        if scheme.lower() != "bearer" or not hmac.compare_digest(given, self.token.encode()):
            why = f"this needs the header Authorization: Bearer TOKEN{hint}"
            raise web.HTTPUnauthorized(text=why, headers={"WWW-Authenticate": "Bearer"})


@lru_cache(maxsize=64)
def _is_literal(host: str) -> bool:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name.lower() == "localhost"
    return True
