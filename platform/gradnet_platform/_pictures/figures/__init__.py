"""The objectives' own pictures. A module named after an objective has `figure(run)`.

It returns None where the picture does not apply. An objective without a module needs nothing.
"""

import importlib
import pkgutil

from matplotlib.figure import Figure

from gradnet_core._internal import FunctionObjective
from gradnet_platform._pictures.run_data import RunData


def objective_figure(run: RunData) -> Figure | None:
    """The objective's own picture, if it has one. A user's function has none, whatever its name."""
    name, known = run.objective.name, {module.name for module in pkgutil.iter_modules(__path__)}
    if name not in known or isinstance(run.objective, FunctionObjective):
        return None
    figure: Figure | None = importlib.import_module(f"{__name__}.{name}").figure(run)
    return figure
