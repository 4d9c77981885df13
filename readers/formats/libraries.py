"""The libraries that a device does without."""

from collections.abc import Iterator
from contextlib import contextmanager

from gossip_learning.protocol.errors import InputError, quoted


@contextmanager
def reading(what: str, library: str) -> Iterator[None]:
    """Turns a library's absence, and whatever it makes of a damaged file, into one line."""
    try:
        yield
    except ModuleNotFoundError:
        raise InputError(
            f"it is {what}, which needs {library}: pip install 'gossip-learning[formats]', "
            "or save it as CSV"
        ) from None
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(f"it is {what} that {library} cannot read: {quoted(str(error))}") from None
