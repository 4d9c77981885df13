"""Command-line options that `gossip-peer` and `gossip-testbed` share."""

import functools
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from gossip_learning.protocol.errors import InputError
from gossip_learning.readers.hints import Hints

SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "bar": "|"}

_reading = functools.partial(typer.Option, rich_help_panel="Reading files")

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]


def setting(name: str, meaning: str, metavar: str | None = None, **more: Any) -> Any:
    """An option that is also a GOSSIP_* environment variable."""
    variable = "GOSSIP_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", help=meaning, envvar=variable, metavar=metavar, **more)


KeyFile = Annotated[
    Path | None, setting("key-file", "The swarm's keys; the first encrypts.", "FILE")
]
TokenFile = Annotated[Path | None, setting("token-file", "The HTTP bearer token.", "FILE")]
Join = Annotated[list[str] | None, setting("join", "A seed; may be repeated.", "HOST:PORT")]
Discover = Annotated[bool, setting("discover", "Find the swarm's peers on the LAN by mDNS.")]
Via = Annotated[str | None, setting("via", "Send through this fault proxy.", "HOST:PORT")]
PublicTo = Annotated[
    list[str] | None, setting("public-to", "Limits that to these addresses.", "NETWORK")
]
Insecure = Annotated[bool, setting("insecure", "Gossip beyond loopback without a key.")]


def _load_plugins(paths: list[Path] | None) -> list[Path] | None:
    for path in paths or ():
        from gossip_learning.peer.plugins import load_plugin

        load_plugin(path)
    return paths


_PLUGIN_HELP = "A Python file with learners of your own; may be repeated."
PluginFiles = Annotated[list[Path] | None, setting("plugin", _PLUGIN_HELP, "FILE.py")]
# The same, for a command that does not pass them on: they are loaded as the option is read.
Plugins = Annotated[
    list[Path] | None, setting("plugin", _PLUGIN_HELP, "FILE.py", callback=_load_plugins)
]


def reading_options(
    encoding: Annotated[str | None, _reading(help="The file's encoding, if not Unicode.")] = None,
    header: Annotated[
        bool | None,
        _reading("--header/--no-header", help="Whether the first row names the columns."),
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        _reading(help="The decimal mark, where 1,234 could be either."),
    ] = None,
    missing: Annotated[
        list[str] | None, _reading(help="A further spelling of a missing value.")
    ] = None,
    separator: Annotated[
        str | None, _reading(help="What is between cells: any text, tab, or space for any run.")
    ] = None,
    skip_lines: Annotated[
        int, _reading(min=0, max=1 << 24, metavar="N", help="Lines above the table.")
    ] = 0,
    sheet: Annotated[
        str | None, _reading(help="A workbook's sheet: its name, or position from 1.")
    ] = None,
) -> Hints:
    if separator is not None and (not separator or set(separator) & set('"\r\n')):
        raise InputError("--separator takes tab, space, or text without a quote or a line break")
    separator = separator and SEPARATORS.get(separator.lower(), separator)
    return Hints(encoding, header, decimal, tuple(missing or ()), separator, skip_lines, sheet)


def token_in(path: Path | None) -> str | None:
    if path is None:
        return None
    from gossip_learning.peer.config import read_token

    return read_token(path)


class OnceEach(TyperCommand):
    """Refuses two values for an option that carries records. By default the first would be lost."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option in given:
            is_data = option.name in ("records", "file", "id", "id_column", "label")
            if is_data and given.count(option) > 1 and not option.multiple:
                raise InputError(f"{option.opts[0]} takes one value, and is given more than once")
        return super().parse_args(ctx, args)


def new_app(summary: str) -> typer.Typer:
    app = typer.Typer(
        help=summary, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )

    @app.callback(invoke_without_command=True)
    def main(show_version: Annotated[bool, typer.Option("--version")] = False) -> None:
        if show_version:
            print(version("gossip-learning"))
            raise typer.Exit

    return app
