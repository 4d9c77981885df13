"""How Dask is set up in a cluster that we start: closed to strangers, and quiet while idle."""

import datetime
import logging
from typing import Any, NamedTuple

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
# Dask always opens an HTTP port. It has no routes, is on loopback, and is closed once it is open.
NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


class Credentials(NamedTuple):
    """One self-signed certificate, which both ends of every connection must show."""

    certificate: str
    key: str

    @classmethod
    def new(cls) -> "Credentials":
        """Valid at any date. Dask's own is valid from now, so a host that lags would refuse it."""
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec

        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "gossip-testbed")])
        dates = datetime.datetime(1960, 1, 1), datetime.datetime(9999, 12, 31)
        unsigned = x509.CertificateBuilder(
            name, name, key.public_key(), x509.random_serial_number(), *dates
        )
        pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
        return cls(
            unsigned.sign(key, hashes.SHA256()).public_bytes(pem).decode(),
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain).decode(),
        )

    def security(self) -> Any:
        from distributed import Security

        roles = ("client", "scheduler", "worker")
        return Security(
            require_encryption=True,
            tls_ca_file=self.certificate,
            **{f"tls_{role}_cert": self.certificate for role in roles},
            **{f"tls_{role}_key": self.key for role in roles},
        )


def set_up_dask() -> None:
    """For a process that is ours alone. What goes wrong there reaches the user as an error."""
    import dask
    import distributed  # noqa: F401 - or its defaults would be applied later

    dask.config.set(_CONFIG)
    logging.disable()
