"""Benchmarks, each beside the floor that the machine and the libraries set."""

from typing import NamedTuple


class Figure(NamedTuple):
    key: str
    value: float
    remark: str = ""
