"""From edge lists, matrices and the records of graph files to a graph."""
