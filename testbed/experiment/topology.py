"""Fixed neighbours for an experiment's peers: a named kind of graph, or a file of edges."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gossip_learning.protocol.errors import InputError, quoted
from gossip_learning.protocol.per_peer import Indices
from gossip_learning.readers.decoding import read_text
from gossip_learning.testbed.data.memo import Memo

# networkx ends each line with the edge's attributes.
_EDGE = re.compile(r"(\d{1,18})(?:\.0+)?[\s,;|]+(\d{1,18})(?:\.0+)?[\s,;|]*(?:\{.*\})?", re.ASCII)
# A spreadsheet's error, such as #REF!, is none.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")


@dataclass(frozen=True, eq=False)
class Topology:
    # Peer n's neighbours are `neighbours[starts[n] : starts[n + 1]]`.
    starts: Indices
    neighbours: Indices
    warning: str | None

    @property
    def peers(self) -> int:
        return len(self.starts) - 1

    def of(self, peer: int) -> list[int]:
        known: list[int] = self.neighbours[self.starts[peer] : self.starts[peer + 1]].tolist()
        return known


def make_topology(kind: str, peers: int, seed: int, memo: Memo | None = None) -> Topology:
    import networkx  # late, since it is slow to load

    if kind == "ring":
        graph = networkx.cycle_graph(peers) if peers > 1 else networkx.empty_graph(1)
    elif kind == "grid":
        side = math.ceil(math.sqrt(peers))
        whole = networkx.grid_2d_graph(side, side)
        graph = networkx.convert_node_labels_to_integers(whole).subgraph(range(peers))
    elif kind.partition(":")[0] == "regular":
        # Drawing a dense graph can take for ever, so its missing edges are drawn instead.
        degree = _degree(kind, peers)
        graph = networkx.random_regular_graph(drawn := min(degree, peers - 1 - degree), peers, seed)
        graph = graph if drawn == degree else networkx.complement(graph)
    else:
        graph = networkx.empty_graph(peers)
        graph.add_edges_from((memo or Memo()).read(_edges_in, Path(kind), peers))
    sizes, warning = sorted(map(len, networkx.connected_components(graph))), None
    if len(sizes) > 1:
        warning = (
            f"the topology is not connected: it has {len(sizes)} parts, each of which learns from "
            f"its own records only; the largest has {sizes[-1]} of the {peers} peers"
        )
    known = [sorted(graph[peer]) for peer in range(peers)]
    neighbours = np.array([other for others in known for other in others], np.intp)
    return Topology(np.cumsum([0, *map(len, known)]), neighbours, warning)


def _degree(kind: str, peers: int) -> int:
    found = re.fullmatch("regular:([0-9]{1,9})", kind)
    if not (found and 0 < (degree := int(found[1])) < peers):
        raise InputError(
            f"--topology regular:K takes a K from 1 to {peers - 1}, not {quoted(kind)}"
        )
    if degree * peers % 2:
        raise InputError(
            f"{peers} peers cannot have {degree} neighbours each; one number must be even"
        )
    return degree


def _edges_in(path: Path, peers: int) -> list[tuple[int, int]]:
    if not path.exists() or path.is_dir():
        raise InputError(
            f"--topology takes ring, grid, regular:K or a file, and there is no file {path}"
        )
    try:
        text = read_text(path)[0]
    except InputError as error:
        raise InputError(f"{path}: {error.problem}") from None
    edges = []
    for number, line in enumerate(text.split("\n"), 1):
        line = _COMMENT.sub("", line).replace('"', "").strip(" \t,;")
        place = f"{path}, line {number}"
        if found := _EDGE.fullmatch(line):
            edges.append(edge := (int(found[1]), int(found[2])))
            if edge[0] == edge[1]:
                raise InputError(f"{place}: an edge must join two different peers")
            if max(edge) >= peers:
                numbering = f"the {peers} peers are numbered from 0 to {peers - 1}; see --peers"
                raise InputError(f"{place}: there is no peer {max(edge)}, as {numbering}")
        elif line and (edges or re.search(r"\b\d", line)):  # anything else is a heading
            raise InputError(f"{place}: expected the numbers of two peers, and no more")
    if not edges:
        raise InputError(f"{path} has no edges: each line should have the numbers of two peers")
    return edges
