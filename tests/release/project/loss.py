import os
import time
from pathlib import Path

from spectrum import resistance

SCALE = float((Path(__file__).parent / "scale.txt").read_text())


def loss(network):
    time.sleep(float(os.environ.get("LOSS_SECONDS", 0)))
    return SCALE * resistance(network)
