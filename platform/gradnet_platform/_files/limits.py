"""What a data file may hold. Each limit is far above real use, and is checked before allocating."""

MAX_BYTES = 2**30
MAX_NODES = 10_000_000
MAX_EDGES = 50_000_000
MAX_CELLS = 150_000_000
MAX_COLUMNS = 100_000
MAX_NESTING = 64

# Real data seldom packs better than 100 to 1; a bomb packs 1,000 to 1. Small ones do no harm.
MAX_EXPANSION = 200
HARMLESS_BYTES = 2**26


def unpacked_limit(packed: int, limit: int = MAX_BYTES) -> int:
    """How many bytes a compressed file of `packed` bytes may unpack to."""
    return min(limit, max(HARMLESS_BYTES, MAX_EXPANSION * packed))
