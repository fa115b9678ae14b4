"""MLflow: records go to a journal on disk, and a courier process delivers them."""
