"""One line of the benchmark's output."""

from typing import NamedTuple


class Figure(NamedTuple):
    key: str
    value: float
    remark: str = ""
