"""Damaged and hostile files give a result or our own error, in little memory."""

import gzip
import io
import random
import struct
import tracemalloc
import zipfile
from contextlib import suppress

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from gradnet_core import InputError
from gradnet_platform import read_graph, read_nodes, read_series
from gradnet_platform._files import limits
from gradnet_platform._files.text import read_text

GRAPH = nx.Graph([("a", "b", {"weight": 1.5}), ("b", "c", {"weight": 2.0})])
MATRIX = nx.to_numpy_array(GRAPH)


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def write_workbook(file):
    book = openpyxl.Workbook()
    for row in (["from", "to", "weight"], ["a", "b", 1.5]):
        book.active.append(row)
    book.save(file)


def zipped(members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


NAMES = np.array(["a", "b", "c"], object)
SAMPLES = {
    "edges": b'Title\nsource,target,weight,Type\n"a",b,1.5,Directed\nb,c,2,Undirected\n',
    "konect": b"% bip\n% 3 2 2\n1 2 1 99\n2 1 3 98\n2\t2 1 97\n",
    "dictionaries": written(lambda file: nx.write_edgelist(GRAPH, file)),
    "labelled": b";a;b;c\na;;1,5;0\nb;1,5;;2\nc;0;2;\n",
    "bare": b"0 1 0\n1 0 2\n0 2 0\n",
    "nodes": b"id,x,y\na,0.5,1\nb,2,3\n",
    "series": b"time\ta\tb\n0\t0.1\t1\n1\t0.2\t2\n",
    "mtx": b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.5\n3 2 2\n",
    "dense mtx": b"%%MatrixMarket matrix array real symmetric\n2 2\n0\n1.5\n0\n",
    "gml": written(lambda file: nx.write_gml(GRAPH, file)),
    "graphml": written(lambda file: nx.write_graphml(GRAPH, file)),
    "gexf": written(lambda file: nx.write_gexf(GRAPH, file)),
    "pajek": b'*Vertices 2\n1 "a" 0 1\n2 b 1 1\n*Arcs\n1 2 3\n*Edgeslist\n2 1\n*Matrix\n0 1\n1 0\n',
    "matpower": b"mpc.baseMVA=9;mpc.bus=[1 1 0;2 1 5];mpc.gen=[1 5];\nmpc.branch=[1 2 0 0.5];\n",
    "tsplib": b"DIMENSION: 2\nEDGE_WEIGHT_TYPE: GEO\nNODE_COORD_SECTION\n1 0 1\n2 3.5 4\nEOF\n",
    "json": b'{"nodes": [{"id": "a"}, {"id": 2}], "links": [{"source": "a", "target": 2}]}',
    "tntp": b"<NUMBER OF NODES> 3\n<END OF METADATA>\n~ a b capacity ;\n1 2 9 ;\n2 3 4 ;\n",
    "g2o": b"VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nEDGE_SE2 0 1 1 0 0 5 0 0 5 0 9\n",
    "neighbours": b"a;b;c;d\nb;c\nd;e\n",
    "dated": b"Year,Month,Day,time,id,value\n2024,1,31,23:59,a,1\n2024,2,1,00:00,b,2\n",
    "parquet": written(pd.DataFrame({"u": ["a"], "v": ["b"], "weight": [1.5]}).to_parquet),
    "gzip": gzip.compress(b"a b\nb c\n", mtime=0),
    "npy": written(lambda file: np.save(file, MATRIX)),
    "npz": written(lambda file: sp.save_npz(file, sp.csr_array(MATRIX), compressed=False)),
    "mat": written(lambda f: scipy.io.savemat(f, {"s": {"A": sp.csc_array(MATRIX)}, "n": NAMES})),
    "xlsx": written(write_workbook),
}
SCRAPS = [b"", b"\n", b",", b'"', b" ", b"\t", b"nan", b"-", b"9" * 25, b"\xff", b"0", b"#", b"]"]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        if (how := rng.random()) < 0.1:
            del data[at:]
        elif how < 0.4 or b"\0" in data:
            data[at : at + 1] = [rng.choice([0, 1, 5, 14, 255, rng.randrange(256)])]
        else:
            data[at : at + rng.choice([0, 1, 1, 4, 12])] = rng.choice(SCRAPS)
    return bytes(data)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("form", SAMPLES)
def test_a_damaged_file_gives_a_sound_result_or_our_own_error(save, form):
    rng = random.Random(form)
    for _ in range(25):
        path = save(damaged(SAMPLES[form], rng))
        with suppress(InputError):
            graph = read_graph(path)
            assert np.isfinite(graph.weights).all() and len(set(graph.nodes)) == len(graph.nodes)
            assert ((graph.edges >= 0) & (graph.edges < len(graph.nodes))).all()
        with suppress(InputError):
            table = read_nodes(path)
            assert all(len(column) == len(table.nodes) for column in table.node_data.values())
        with suppress(InputError):
            series = read_series(path)
            assert series.values.shape == (len(series.times), len(series.nodes))


def npy_claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, header))


def mat_claiming(size):
    data = written(lambda file: scipy.io.savemat(file, {"n": NAMES}))
    return data.replace(struct.pack("<ii", 1, 3), struct.pack("<ii", size, size), 1)


ZEROS = bytes(2**22)
LAUGHS = '<!DOCTYPE g [<!ENTITY a "ha"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>'
MARKET = "%%MatrixMarket matrix "
HOSTILE = {
    "entries": (MARKET + f"coordinate real general\n9 9 {10**12}\n1 2 1", "limit"),
    "rows": (MARKET + f"coordinate real general\n{10**12} {10**12} 1\n1 2 1", "limit"),
    "dense": (MARKET + "array real general\n1000000 1000000\n1", "limit"),
    "vertices": (f"*Vertices {10**12}\n*Edges\n1 2", "limit"),
    "unlisted vertices": ("*Vertices 9999999\n*Edges\n1 2", "claims"),
    "shape": (npy_claiming((10**6, 10**6)), "claims"),
    "shape in an archive": (zipped({"a.npy": npy_claiming((10**6, 10**6))}), "claims"),
    "cells in matlab": (mat_claiming(30_000), "claims"),
    "pickle": (written(lambda file: np.save(file, NAMES)), "could run code"),
    "entities": (LAUGHS, "entities"),
    "nested xml": ("<graphml>" + "<a>" * 10_000, "nested"),
    "nested gml": ("graph [ " * 10_000, "nesting"),
    "one wide row": ("a,b\n" * 3000 + "c," * 90_000, "cells"),
    "gzip bomb": (gzip.compress(ZEROS) * 16, "unpack"),
    "xlsx bomb": (zipped({"xl/workbook.xml": ZEROS}, zipfile.ZIP_DEFLATED), "unpacked"),
    "matlab bomb": (
        written(lambda f: scipy.io.savemat(f, {"A": np.zeros((700, 700))}, do_compression=True)),
        "unpacks",
    ),
}


@pytest.mark.parametrize("case", HOSTILE)
def test_a_hostile_file_is_refused_before_it_takes_memory(save, monkeypatch, case):
    monkeypatch.setattr(limits, "HARMLESS_BYTES", 2**20)  # so that the bombs can be small
    content, message = HOSTILE[case]
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_graph(save(content))
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_text_has_a_limit_whether_packed_or_not(save):
    assert read_text(save("a\r\nb\r".encode("utf-16")), limit=100) == "a\nb\n"
    for content in (b"a" * 101, gzip.compress(b"a" * 101)):
        with pytest.raises(InputError, match="100"):
            read_text(save(content), limit=100)
