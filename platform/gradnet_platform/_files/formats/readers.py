"""Handing a graph file to the reader of its format."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gradnet_platform._files.edges.edge_lists import knows_edge_header, read_edge_list
from gradnet_platform._files.edges.matrices import matrix_records, read_table_matrix
from gradnet_platform._files.edges.other_tables import lists_neighbours
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.formats import matpower
from gradnet_platform._files.formats.detection import detect_format, read_table
from gradnet_platform._files.formats.g2o import read_g2o
from gradnet_platform._files.formats.gml import read_gml
from gradnet_platform._files.formats.matrix_market import read_matrix_market
from gradnet_platform._files.formats.neighbours import (
    neighbour_records,
    read_adjacency_list,
    read_sif,
)
from gradnet_platform._files.formats.node_link import read_node_link
from gradnet_platform._files.formats.pajek import read_pajek
from gradnet_platform._files.formats.tntp import read_tntp
from gradnet_platform._files.formats.xml_graphs import read_gexf, read_graphml
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import HoldsNodes, Source
from gradnet_platform._files.tables import arrays
from gradnet_platform._files.tables.headers import without_title, words
from gradnet_platform._files.tables.table import Table

READERS: dict[str, Callable[[Source[GraphOptions]], Records]] = {
    "adjlist": read_adjacency_list,
    "g2o": read_g2o,
    "gexf": read_gexf,
    "gml": read_gml,
    "graphml": read_graphml,
    "json": read_node_link,
    "matpower": matpower.read_matpower,
    "mtx": read_matrix_market,
    "pajek": read_pajek,
    "sif": read_sif,
    "tntp": read_tntp,
}
_SHEETS = ("edges", "edge", "edgelist", "links", "lines", "branches", "adjacency", "matrix")


def read_records(source: Source[GraphOptions]) -> Records:
    """The nodes and edge records of a file in any format."""
    form = detect_format(source)
    if form == "tsplib":
        message = "a TSPLIB file holds nodes, not edges. Give it as the node table, network.nodes."
        raise HoldsNodes(source.fault(message).message)
    if form in READERS:
        return READERS[form](source)
    if form in arrays.ARRAY_FORMATS:
        return _from_arrays(arrays.read_arrays(source, form), source)
    return _from_table(read_table(source, form, _SHEETS), source)


def _from_table(table: Table, source: Source[GraphOptions]) -> Records:
    knows = knows_edge_header(table, source.options)
    table = without_title(table, knows)
    options, headed = source.options, knows(words(table.row(0)))
    told = options.layout or options.source or options.target or options.weight or options.columns
    if not (headed or told or options.header) and lists_neighbours(table):
        source.note("Each row is a node and its neighbours. Set `layout` to edges if not.")
        rows = ((int(line), table.row(i)) for i, line in enumerate(table.lines))
        return neighbour_records(rows, source)
    matrix = read_table_matrix(table, source, headed)
    return matrix or read_edge_list(table, source)


def _from_arrays(found: dict[str, Any], source: Source[GraphOptions]) -> Records:
    fields = {name.rpartition(".")[2]: array for name, array in found.items()}
    if {"bus", "branch", "gen"} <= fields.keys() and source.options.variable is None:
        tables = {name: arrays.as_table(source, fields[name]) for name in ("bus", "branch", "gen")}
        base = arrays.as_table(source, fields.get("baseMVA", np.zeros((1, 1)))).numbers([0])
        return matpower.case_records(source, dict(tables), base[0, 0])
    array = arrays.choose_array(source, found, lambda array: array.shape[0] == array.shape[1] > 1)
    listed = array.ndim == 2 and array.shape[0] != array.shape[1] and min(array.shape) in (2, 3)
    if not sp.issparse(array) and (source.options.layout or ("edges" if listed else "")) == "edges":
        upright = array.T if array.ndim == 2 and array.shape[0] == 2 < array.shape[1] - 1 else array
        return read_edge_list(arrays.as_table(source, upright), source)
    names = arrays.names_among(source, found, array.shape[0]) if array.ndim == 2 else None
    records = matrix_records(array, source, names)
    records.matrix = not np.array_equal(found.get("directed", False), True)
    return records
