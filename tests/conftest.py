import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# One thread per process: tests run side by side, and their numbers must not depend on the machine.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

_PATHS = [str(Path(__file__).parent / "startup"), os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))

# Ray reads this on import, which may come before any fixture.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
WARM_UP = """
import gradnet_platform._pictures.draw, gradnet_platform._tuning.tuner
from gradnet_core import objective

for name in ("algebraic_connectivity", "effective_resistance", "quantum_capacity"):
    objective(name).warm_up()
"""
SLOW_FILES = {"test_jobs", "test_cluster", "test_run", "test_trials", "test_users_path"}


@pytest.fixture(scope="session", autouse=True)
def private(tmp_path_factory):
    """Whatever the tests start stays on loopback, and away from the user's own Ray and MLflow."""
    from gradnet_platform._cluster.connection import private_environment
    from gradnet_platform._tracking.store import PRIVATE_ENVIRONMENT

    for name in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "RAY_ADDRESS"):
        os.environ.pop(name, None)
    os.environ.update(RAY_worker_niceness="0")  # or the other tests would starve Ray's workers
    # Matplotlib would build its font cache anew under the scratch home.
    os.environ.setdefault("MPLCONFIGDIR", str(Path.home() / ".cache" / "matplotlib"))
    os.environ.update(private_environment(tmp_path_factory.mktemp("home")), **PRIVATE_ENVIRONMENT)


def pytest_sessionstart(session):
    """Compile the kernels and the libraries once, or every worker and actor would do so at once."""
    if session.config.getoption("numprocesses", None):
        subprocess.run([sys.executable, "-c", WARM_UP], check=True)


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold a time, as gzip's do, and the workers must agree on every test's name."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    """The files that wait for Ray go first, so that the quick ones fill the workers' gaps."""
    items.sort(key=lambda item: item.path.stem not in SLOW_FILES)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs CUDA")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and schemas beside the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the public data in ../shared")
    return SHARED
