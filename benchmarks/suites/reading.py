"""Reading large graph files: time and memory at two sizes, beside NetworkX, pandas and SciPy."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Row, measure, speedup
from gradnet_core import Graph

LARGE, SMALL = 2_000_000, 200_000
PEERS = {"csv": ("NetworkX", "pandas"), "mtx": ("SciPy",), "graphml": ("NetworkX",)}


def write_file(path: str, edges: int) -> dict[str, Any]:
    """A random graph of mean degree 20, with named nodes and weights at full precision."""
    from scipy.io import mmwrite

    from gradnet_platform._files.writers import write_edges, write_graphml

    rng, n = np.random.default_rng(0), edges // 10
    sources, offsets = np.divmod(rng.choice(n * (n // 2 - 1), edges, replace=False), n // 2 - 1)
    ends = np.stack([sources, (sources + offsets + 1) % n])
    graph = Graph([f"site{i}" for i in range(n)], ends, rng.random(edges))
    began = time.perf_counter()
    if path.endswith(".mtx"):
        mmwrite(path, graph.to_scipy(), symmetry="symmetric")
    else:
        (write_edges if path.endswith(".csv") else write_graphml)(Path(path), graph)
    return {"seconds": time.perf_counter() - began, "total": graph.weights.sum()}


def read_file(path: str, who: str) -> dict[str, Any]:
    """The time to read the file, without imports, and the total weight that was found."""
    read, total = _reader(who, Path(path).suffix)
    began = time.perf_counter()
    result = read(path)
    return {"seconds": time.perf_counter() - began, "total": float(total(result))}


def _reader(who: str, suffix: str) -> tuple[Callable[[str], Any], Callable[[Any], float]]:
    if who == "ours":
        from gradnet_platform import read_graph

        return read_graph, lambda graph: graph.weights.sum()
    if who == "SciPy":
        from scipy.io import mmread

        return mmread, lambda matrix: matrix.sum() / 2
    if who == "pandas":
        import pandas as pd

        return pd.read_csv, lambda table: table["weight"].sum()
    import networkx as nx

    def read_csv(path: str) -> nx.Graph:
        return nx.read_weighted_edgelist(path, comments="source,", delimiter=",")

    return read_csv if suffix == ".csv" else nx.read_graphml, lambda graph: graph.size("weight")


def _measured(path: str, who: str, total: float) -> Any:
    result = measure(read_file, path, who)
    if result is None or not np.isclose(result.found["total"], total, rtol=1e-9):
        raise RuntimeError(f"{who} did not read {path} to the total weight {total}: {result}")
    return result


def _format_rows(folder: str, form: str, sizes: tuple[int, ...]) -> Iterator[Row]:
    path, smaller = f"{folder}/graph.{form}", None
    for edges in sizes:
        written = measure(write_file, path, edges)
        if written is None:
            raise RuntimeError(f"writing {path} did not finish")
        work, total = f"read {edges:,} edges, {form}", written.found["total"]
        ours, growth = _measured(path, "ours", total), ""
        if smaller:
            times, memory = ours.seconds / smaller.seconds, ours.megabytes / smaller.megabytes
            growth = f"10× the edges: {times:.1f}× the time, {memory:.1f}× the memory"
        yield ours.row(work, "ours", "right total weight", growth)
        smaller = ours
        # NetworkX needs half a minute for the large CSV file, and gigabytes for the GraphML.
        for peer in (p for p in PEERS[form] if edges == (SMALL if p == "NetworkX" else LARGE)):
            theirs = _measured(path, peer, total)
            quality = "a table, not yet a graph" if peer == "pandas" else "right total weight"
            ratio = "ours is " + speedup(ours.seconds, theirs.seconds, peer)
            yield theirs.row(work, peer, quality, ratio)
        if edges == LARGE and form != "mtx":
            yield written.row(f"write {edges:,} edges, {form}", "ours", "reads back")


def rows(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for form in PEERS:
            sizes = (SMALL,) if quick and form == "graphml" else (SMALL, LARGE)
            yield from _format_rows(folder, form, sizes)
