"""One self-contained HTML page. Every value is escaped, and nothing is loaded from elsewhere."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import jinja2


@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    # SVG, by the name under which each is offered for saving.
    images: Mapping[str, bytes] = field(default_factory=dict)
    # The first row is the header.
    table: Sequence[Sequence[object]] = ()
    code: str | None = None
    folded: bool = False
    tiles: dict[str, object] = field(default_factory=dict)


def write_page(path: Path, title: str, sections: Sequence[Section]) -> None:
    loader = jinja2.PackageLoader("gossip_learning.testbed.studies.reports")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    page = template.render(
        title=title, sections=sections, version=version("gossip-learning"), url_of=_data_url
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _data_url(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
