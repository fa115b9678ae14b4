"""Reading graphs, node tables and time series from files, and writing results."""
