"""Ray jobs: sending work to a cluster that shares no disk with us, and getting the results back."""
