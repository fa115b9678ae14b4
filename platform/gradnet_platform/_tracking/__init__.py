"""MLflow: records go to a journal on disk, and an uploader process delivers them."""
