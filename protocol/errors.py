"""The errors: the caller's mistakes, the remote side's, and what a peer cannot do just now."""

import difflib
import re
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from itertools import islice

MAX_QUOTED = 60
# Also the line separators, the marks that reverse the direction of writing, and what stands in a
# file's name for a byte that is not UTF-8.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """A mistake in a task, record, setting or file. The message is meant for the user.

    A message may quote names but never a value from a record, because it can end up in a log.
    `advice` that names an option is kept apart, for callers that lack the option.
    """

    def __init__(self, problem: str = "", advice: str = "") -> None:
        super().__init__(f"{problem}; {advice}" if advice else problem)
        self.problem, self.advice = problem, advice


class NotHeldError(InputError):
    """The peer holds no record with that id."""


class NoLibraryError(InputError):
    """An optional library is not installed."""


class LearnerError(InputError):
    """A user's learner has failed."""


class NotReadyError(RuntimeError):
    """The peer has no trained model yet."""


class StorageError(OSError):
    """The state folder cannot be read or written. What it held is unchanged."""


class DamagedError(StorageError):
    """The state folder cannot be trusted, and another try will not change that."""


class Reason(StrEnum):
    """Why a datagram or its model was dropped. These are keys of `rejected` in a peer's status."""

    JUNK = "junk"
    TRUNCATED = "truncated"
    OVERSIZED = "oversized"
    OLDER_VERSION = "older_version"
    NEWER_VERSION = "newer_version"
    WRONG_TASK = "wrong_task"
    WRONG_MODEL = "wrong_model"
    WRONG_KEY = "wrong_key"
    CORRUPT = "corrupt"
    MALFORMED = "malformed"
    BAD_WEIGHTS = "bad_weights"
    BAD_AGE = "bad_age"
    BAD_ADDRESS = "bad_address"
    REPLAYED = "replayed"
    STALE = "stale"
    FLOODING = "flooding"
    NOT_A_NEIGHBOUR = "not_a_neighbour"
    # Counts slices. The rest of their datagram is used.
    IMPLAUSIBLE = "implausible"


class DatagramError(Exception):
    """A datagram must be dropped. Raised before any state changes."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


@contextmanager
def within(place: str) -> Iterator[None]:
    """Says where a mistake is: in which file, say, or on which line."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error.problem}", error.advice) from None


def quoted(name: object) -> str:
    """A name from outside, made safe for one line of a message."""
    text = repr(name[:MAX_QUOTED] if isinstance(name, str) else name)
    return text if len(text) <= MAX_QUOTED else text[:MAX_QUOTED] + "..."


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt name: the closest known one, or the first few."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name[:MAX_QUOTED].casefold(), by_folded, n=1)
    if close:
        return f"did you mean {by_folded[close[0]]!r}?"
    return "expected one of " + listing(map(quoted, by_folded.values()))


def listing(items: Iterable[str], most: int = 8) -> str:
    shown = list(islice(rest := iter(items), most))
    more = sum(1 for _ in rest)
    return ", ".join(shown) + (f" and {more} more" if more else "")


def unused(name: str, taken: Container[str]) -> str:
    """A name of ours, with underscores after it until it is none of the user's."""
    while name in taken:
        name += "_"
    return name


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'' if count == 1 else 's'}"


def printable(text: object) -> str:
    """Text from outside as it is, but for what could move a terminal's cursor or break a line."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1].replace(r"\udc", r"\x"), str(text))
