"""Reading graphs, node tables and time series from files, and writing results.

Each layer imports only from those below it:

    summary                         what `gradnet inspect` shows
    graphs, then nodes and series   the ways in
    formats/                        telling the format, and a reader for each
    edges/                          from records, edge lists and matrices to a graph
    writers
    tables/                         from text, sheets and arrays to cells, headers and numbers
    source, text, options, limits   a file, opened and decoded
"""
