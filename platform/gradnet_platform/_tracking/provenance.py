"""What a run records about itself, beside its parameters and curves."""

import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

_PACKAGES = ("gradnet-platform", "torch", "numpy", "scipy", "ray", "mlflow")
_FINAL = (
    *("value", "stderr", "initial_value", "base_value"),
    *("bound", "gap", "seconds", "solve_seconds"),
)


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that shape a result."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):  # a job runs this package's code without installing it
            found[package] = version(package)
    return found


def outcome_tags(outcome: Any) -> dict[str, str]:
    """Tags for where an attempt ran and why it ended: its `devices`, `stop` and `reason`."""
    tags = {"devices": "; ".join(outcome.devices), "stop": outcome.stop, "reason": outcome.reason}
    return {name: text for name, text in tags.items() if text}


def final_metrics(result: Mapping[str, Any]) -> dict[str, float]:
    """The numbers of a result or an outcome that MLflow's tables should show."""
    others = {
        name: value for name, value in result["metrics"].items() if name not in (*_FINAL, "loss")
    }
    for key, prefix in (("stages", "stage"), ("constraints", "constraint")):
        others |= {f"{prefix}/{row['name']}": row["value"] for row in result.get(key) or ()}
    numbers = {**others, **{name: result.get(name) for name in _FINAL}}
    return {name: value for name, value in numbers.items() if value is not None}
