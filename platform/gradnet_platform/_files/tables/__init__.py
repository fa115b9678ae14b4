"""From text, worksheets and arrays to a table of cells, its header and its values."""
