"""A peer's settings. Each is a flag of `gossip-peer run` and a keyword of `Peer`."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, IPvAnyNetwork, model_validator

from gossip_learning.peer.network.hosts import HostPort
from gossip_learning.peer.options import KeyFile, PluginFiles, TokenFile, flags, number, setting
from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.limits import MAX_EPSILON, MAX_PERIOD, MIN_EPSILON, MIN_PERIOD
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


def _setting(meaning: str, metavar: str, low: float, high: float) -> tuple[object, ...]:
    return number(meaning, low, high, metavar=metavar, allow_config=True)


Local = Annotated[HostPort, BeforeValidator(lambda value: HostPort.parse(str(value)))]
Remote = Annotated[Local, AfterValidator(_has_port)]
State = Annotated[Path, setting("Where records, models and the view are kept.", "DIR")]
Http = Annotated[Local, setting("For the API.", "HOST:PORT")]
PublicTo = Annotated[
    tuple[IPvAnyNetwork, ...],
    BeforeValidator(_as_list),
    setting("Limits that to these addresses.", "NETWORK"),
]


@flags()
class Gossip(Checked, extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True):
    """How peers reach others. A daemon and a hosted swarm have these in common."""

    switches = ("discover", "insecure", "neighbours_only", "public_predict")

    listen: Annotated[Local, setting("For gossip.", "HOST:PORT")] = HostPort("127.0.0.1", 7470)
    join: Annotated[
        tuple[Remote, ...],
        BeforeValidator(_as_list),
        setting("Any running peer; may be repeated.", "HOST:PORT"),
    ] = ()
    via: Annotated[Remote | None, setting("Send through this fault proxy.", "HOST:PORT")] = None
    key_file: KeyFile = None
    insecure: Annotated[bool, setting("Gossip beyond loopback without a key.")] = False

    @model_validator(mode="after")
    def _is_encrypted_beyond_loopback(self) -> Self:
        if not (self.listen.is_loopback or self.key_file or self.insecure):
            raise InputError(
                f"anyone who can reach {self.listen} could read and change the model; give "
                "--key-file (`gossip-peer keygen` makes a key), or --insecure to accept that"
            )
        return self


class Settings(Gossip):
    advertise: Annotated[
        Remote | None, setting("Where others reach it, behind NAT.", "HOST:PORT")
    ] = None
    neighbours_only: Annotated[bool, setting("Gossip with the --join peers, and no others.")] = (
        False
    )
    discover: Annotated[bool, setting("Find the swarm's peers on the LAN by mDNS.")] = False
    period: Annotated[
        float | None, *_setting("Overrides the task's.", "SECONDS", MIN_PERIOD, MAX_PERIOD)
    ] = None
    # Without a folder, nothing outlasts the process.
    state: State | None = None
    records: Annotated[Path | None, setting("Records to start with.", "FILE")] = None
    id_column: Annotated[str | None, setting("The column of ids in --records.", "COLUMN")] = None
    capacity: Annotated[
        int | None, *_setting("Hold only the latest N records. Default: all.", "N", 1, MAX_CAPACITY)
    ] = None
    epsilon: Annotated[
        float | None,
        *_setting("Randomise each record, for privacy.", "E", MIN_EPSILON, MAX_EPSILON),
    ] = None
    # Records are always saved at once; this paces the models and the view.
    save_interval: Annotated[
        float, Field(gt=0), setting("The longest time between saves of the model.", "SECONDS")
    ] = 10.0
    http: Http | None = None
    token_file: TokenFile = None
    public_predict: Annotated[bool, setting("Predict without a token.")] = False
    public_to: PublicTo = ()
    plugin: Annotated[PluginFiles, BeforeValidator(_one_or_more)] = ()

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.neighbours_only and (self.discover or not self.join):
            raise InputError("--neighbours-only needs the neighbours as --join, and no --discover")
        if self.http and not (self.http.is_loopback or self.token_file):
            raise InputError(f"HTTP on {self.http} is beyond loopback and needs --token-file")
        if self.public_to and not self.public_predict:
            raise InputError("--public-to goes with --public-predict")
        return self
