"""What the testbed's commands print with `--json`, and its functions return.

These are plain dicts, whose keys docs/experiments.md explains. A key that does not apply to a kind
of run is absent, and a figure that could not be measured is None.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypedDict

Numbers: TypeAlias = Mapping[str, float]


class Point(TypedDict, total=False):
    """A swarm at one moment. A watcher knows no cycle until a peer has answered."""

    cycle: int | None
    error: float | None
    voted_error: float | None
    similarity: float | None
    # The log loss and AUC need a learner that gives probabilities. The last three need two classes.
    log_loss: float | None
    auc: float | None
    precision: float | None
    recall: float | None
    # Where peers have test rows of their own.
    own_error: float
    worst_tenth_error: float
    personal_error: float | None
    estimated_peers: int | None
    estimated_records: int | None
    estimated_error: float | None
    datagrams_per_peer: float | None
    bytes_per_peer: float | None
    online: int
    events: list[str]
    # A watcher's.
    seconds: float
    up: int
    down: int
    sampled: int
    sharing: str | None
    error_low: float | None
    error_high: float | None
    sent_per_second: float | None
    received_per_second: float | None
    bytes_per_second: float | None


OnPoint: TypeAlias = Callable[[Point], None]


class Findings(TypedDict):
    """An audit's: shares of the messages, or for a listener of the peers."""

    messages: int
    exposed: float | None
    exposed_by_chance: float | None
    picked: float | None
    picked_at_start: float | None
    picked_by_listener: float | None
    chance: float


class Result(TypedDict, total=False):
    """Of `simulate` and `run`."""

    version: str
    settings: dict[str, Any]
    notes: list[str]
    peers: int
    metric: str
    rare_class: str | float | None
    sent: int
    received: int
    rejected: dict[str, int]
    largest_datagram: int
    cpu_seconds: float
    views: dict[str, int]
    period: float
    faults: Numbers
    warnings: list[str]
    curve: list[Point]
    # The central model's `Baseline`.
    baseline_error: float
    baseline_log_loss: float | None
    trivial_error: float
    boosting_error: float | None
    trivial_log_loss: float | None
    baseline_auc: float | None
    baseline_precision: float | None
    baseline_recall: float | None
    alone_error: float | None
    baseline_penalty: float
    test_rows: int
    central_error: float | None
    # The simulator's.
    engine: str
    audit: Findings
    fedavg: Numbers
    models: int
    # On real sockets.
    seconds: float
    workers: int
    kernel_drops: int
    memory_bytes: int
    peer_memory_bytes: int
    hosts: list[dict[str, object]]
    # In a study, what a user's learner imported; in its folder, the files that list it.
    code: list[Any]


class StudyResult(TypedDict):
    version: str
    page: str
    seeds: list[int]
    runs: int
    reused: int
    # What the runs that were not reused took, added up.
    run_seconds: float
    # Each has its case's labels, its `seed` and the `problem`.
    failed: list[dict[str, str | int]]
    # Each has its case's labels and figures.
    table: list[dict[str, str | float | None]]


class WatchResult(TypedDict):
    """The first three are None until a peer has answered."""

    swarm: str | None
    metric: str | None
    period: float | None
    baseline_error: float | None
    peers: list[dict[str, object]]
    curve: list[Point]


def numbers(document: Mapping[str, object]) -> dict[str, float]:
    """The figures that it has, for tables and plots, which choose them by name."""
    return {key: value for key, value in document.items() if isinstance(value, int | float)}
