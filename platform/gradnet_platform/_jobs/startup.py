"""Shipped as `sitecustomize.py`, so that a job runs on the very Python that runs Ray.

Ray starts a job with the shell, whose `python` is another one if Ray's environment is not active.
"""

import os
import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

if __name__ == "sitecustomize":
    os.environ["GRADNET_PYTHON"] = sys.executable
    elsewhere = [folder for folder in sys.path if Path(folder) != Path(__file__).parent]
    if (hidden := PathFinder.find_spec(__name__, elsewhere)) and hidden.loader:
        hidden.loader.exec_module(module_from_spec(hidden))  # the installation's own
