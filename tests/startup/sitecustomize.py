"""For every process that the tests start: collecting garbage takes a seventh of their imports."""

import gc

gc.set_threshold(100_000)
