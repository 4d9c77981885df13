"""One self-contained HTML page. Every value is escaped, and nothing is loaded from elsewhere."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jinja2

from gossip_learning.testbed.console import Table


class Section(NamedTuple):
    """One that has only a title is left out."""

    title: str
    paragraphs: Sequence[str] = ()
    # SVG, by the name under which each is offered for saving.
    images: Mapping[str, bytes] = {}
    table: Table = ()
    code: str | None = None
    folded: bool = False
    # Shown large, above the rest. It has one row below its header.
    tiles: Table = ()


def write_page(path: Path, title: str, sections: Sequence[Section]) -> None:
    loader = jinja2.PackageLoader(__package__)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    shown, release = [each for each in sections if any(each[1:])], version("gossip-learning")
    page = template.render(title=title, sections=shown, version=release, base64=b64encode)
    path.write_text(page, encoding="utf-8", errors="replace")
