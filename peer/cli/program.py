"""What `gossip-peer` and `gossip-testbed` have in common: their arguments, and their failures."""

import gc
import io
import os
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import cyclopts
from cyclopts import App, ArgumentCollection, Group, Parameter, Token

from gossip_learning.peer.network.hosts import UnavailableError
from gossip_learning.peer.options import UsageError, read, spelt
from gossip_learning.protocol.errors import DamagedError, InputError, printable

# The second is EX_CONFIG of sysexits.h. The systemd unit restarts a peer after neither.
BAD_USAGE, BAD_SETUP = 2, 78
INTERRUPTED = 130

# From a command and one of its flags, what to do instead.
Advice = Callable[[str, str], str]


def new_app(name: str, summary: str) -> App:
    return App(
        name,
        summary,
        version=lambda: version("gossip-learning"),
        help_flags="--help",
        help_format="plaintext",
        group_parameters=Group("Options", sort_key=1),
        config=[cyclopts.config.Env("GOSSIP_", command=False), _read_values],
        default_parameter=Parameter(
            allow_config=False,  # only a `setting` is a variable
            allow_leading_hyphen=True,
            negative_bool=(),
            negative_iterable=(),
            show_default=_shown,
        ),
        result_action="return_none",
        print_error=False,
        exit_on_error=False,
    )


def _shown(default: object) -> str | None:
    return None if default is False or default in (None, "", (), {}) else spelt(default)


def add_commands(app: App, *commands: Callable[..., None] | str, **more: Any) -> None:
    """The help lists them in this order."""
    for command in commands:
        app.command(command, sort_key=len([*app]), version_flags=(), **more)


def execute(app: App, is_daemon: bool = False, on_repeat: Advice = lambda *_: "") -> None:
    """Runs the command. A failure ends it with one line, and a status for its kind."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for labels that the locale lacks
    try:
        _call(app, sys.argv[1:], on_repeat)
    except InputError as error:
        if is_daemon and "NOTIFY_SOCKET" in os.environ and not isinstance(error, UnavailableError):
            _fail(error, BAD_SETUP)  # another try would only repeat it
        _fail(error, BAD_USAGE if isinstance(error, UsageError) else 1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except MemoryError:
        _fail("out of memory; take fewer rows or peers")
    except BrokenPipeError:  # the reader has had enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        _fail(cause, BAD_SETUP if is_daemon and isinstance(error, DamagedError) else 1)
    finally:
        gc.freeze()  # or the interpreter spends most of its exit collecting the libraries' objects


def _call(app: App, words: list[str], on_repeat: Advice) -> None:
    try:
        app(words)
    except cyclopts.RepeatArgumentError as error:
        name = str(error.token.keyword).replace("--no-", "--")
        raise InputError(f"{name} is given more than once", on_repeat(words[0], name)) from None
    except cyclopts.ValidationError as error:  # of a plug-in, or of a model's fields together
        cause: Any = error.__cause__
        raise (
            cause if isinstance(cause, InputError) else cause.errors()[0]["ctx"]["error"]
        ) from None
    except cyclopts.MissingArgumentError as error:
        _fail(f"give a value for {error.argument and error.argument.name}", BAD_USAGE)
    except cyclopts.UnusedCliTokensError:  # these three name no value, as it may be a secret
        _fail(f"too many arguments; see `{app.name[0]} {words[0]} --help`", BAD_USAGE)
    except cyclopts.CycloptsError as error:
        if isinstance(error, cyclopts.UnknownOptionError):
            error.token = error.token.evolve(value=error.token.value.partition("=")[0])
        elif isinstance(error, cyclopts.UnknownCommandError):
            error.unused_tokens = [words[0].partition("=")[0]]
        _fail(error, BAD_USAGE)
    if not words:  # it has shown the help
        sys.exit(BAD_USAGE)


def _fail(problem: object, status: int = 1) -> NoReturn:
    print(f"error: {printable(problem)}", file=sys.stderr)
    sys.exit(status)


def _read_values(app: App, commands: tuple[str, ...], options: ArgumentCollection) -> None:
    """Reads them as Python's keywords are read. cyclopts would take some text for JSON or None."""
    for option in options:
        # Compose passes a variable that is not set as an empty one.
        tokens = option.tokens = [t for t in option.tokens if t.value or t.source == "cli"]
        is_switch = tokens and tokens[0].implicit_value is not cyclopts.UNSET
        is_plain = option.resolved_hint in (str, Path) or option.is_positional_only()
        if tokens and not (is_switch or is_plain):
            name = tokens[0].keyword or option.name
            value = read(option, name, [token.value for token in tokens])
            option.tokens = [Token(keyword=name, implicit_value=value)]
