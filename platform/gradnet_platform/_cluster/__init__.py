"""Ray: reaching a cluster, and spreading restarts and noise batches over its actors."""
