"""The admissible networks, and the map onto them from free parameters."""
