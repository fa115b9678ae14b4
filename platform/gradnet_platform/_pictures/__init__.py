"""The pictures of a result folder."""
