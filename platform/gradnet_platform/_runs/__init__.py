"""One run of a problem: its restarts, its checkpoints and its result folder."""
