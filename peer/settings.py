"""A peer's settings. Each is a flag of `gossip-peer run` and a keyword of `Peer`."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    model_validator,
)

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.protocol.task.privacy import MAX_EPSILON, MIN_EPSILON
from gossip_learning.protocol.task.schema import Period
from gossip_learning.protocol.validation import Checked

MAX_CAPACITY = 100_000


def _has_port(where: HostPort) -> HostPort:
    if where.port == 0 or where.host in ("0.0.0.0", "::"):
        raise ValueError(f"nothing can be sent to {where}")
    return where


def _as_list(value: Any) -> Any:
    items = [value] if isinstance(value, str) else value
    return [part for item in items for part in str(item).replace(",", " ").split()]


def _one_or_more(value: Any) -> Any:
    return [value] if isinstance(value, str | Path) else value


Local = Annotated[HostPort, BeforeValidator(lambda value: HostPort.parse(str(value)))]
Remote = Annotated[Local, AfterValidator(_has_port)]


class Settings(Checked):
    switches = ("discover", "insecure", "neighbours_only", "public_predict")
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    # Without a folder, nothing outlasts the process.
    state: Path | None = None
    records: Path | None = None
    id_column: str | None = None
    # A window over the latest records. Without it, all are kept, up to the limit.
    capacity: Annotated[int, Field(ge=1, le=MAX_CAPACITY)] | None = None
    period: Period | None = None
    listen: Local = HostPort("127.0.0.1", 7470)
    http: Local | None = None
    advertise: Remote | None = None
    join: Annotated[tuple[Remote, ...], BeforeValidator(_as_list)] = ()
    neighbours_only: bool = False
    discover: bool = False
    via: Remote | None = None
    key_file: Path | None = None
    token_file: Path | None = None
    insecure: bool = False
    public_predict: bool = False
    public_to: Annotated[tuple[IPvAnyNetwork, ...], BeforeValidator(_as_list)] = ()
    epsilon: Annotated[float, Field(ge=MIN_EPSILON, le=MAX_EPSILON)] | None = None
    # Seconds. Records are always saved at once; this paces the models and the view.
    save_interval: Annotated[float, Field(gt=0)] = 10.0
    plugin: Annotated[tuple[Path, ...], BeforeValidator(_one_or_more)] = ()

    @model_validator(mode="after")
    def _has_neighbours(self) -> Self:
        if self.neighbours_only and (self.discover or not self.join):
            raise ValueError("--neighbours-only needs the neighbours as --join, and no --discover")
        return self

    @model_validator(mode="after")
    def _is_guarded_beyond_loopback(self) -> Self:
        if not (self.listen.is_loopback or self.key_file or self.insecure):
            raise ValueError(
                f"anyone who can reach {self.listen} could read and change the model; give "
                "--key-file (`gossip-peer keygen` makes a key), or --insecure to accept that"
            )
        if self.http and not (self.http.is_loopback or self.token_file):
            raise ValueError(f"HTTP on {self.http} is beyond loopback and needs --token-file")
        if self.public_to and not self.public_predict:
            raise ValueError("--public-to goes with --public-predict")
        return self
