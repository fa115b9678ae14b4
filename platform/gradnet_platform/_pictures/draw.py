"""Drawing a result folder's pictures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gradnet_core import DesignSpace, Graph, Objective
from gradnet_core._internal import Array
from gradnet_platform._pictures.convergence import convergence_figure
from gradnet_platform._pictures.figures import objective_figure
from gradnet_platform._pictures.overview import adjacency_figure, changes_figure, network_figure
from gradnet_platform._pictures.progress import save_animation
from gradnet_platform._pictures.run_data import Curve, RunData
from gradnet_platform._pictures.style import save


def draw_pictures(
    folder: Path,
    space: DesignSpace,
    objective: Objective,
    network: Graph,
    curves: Sequence[Curve],
    snapshots: Sequence[tuple[int, Array]] = (),
    bound: float | None = None,
    animation: bool = False,
    basic: bool = False,
    reference: Graph | None = None,
    value: float | None = None,
) -> None:
    """Write network.png, adjacency.png and convergence.png, and the others that apply.

    Those are changes.png if there is a base, objective.png if the objective has a figure of its
    own, and animation.gif on request. One that an earlier run left, and that no longer applies,
    is removed.

    Args:
        network: The final network, on the nodes of `space`.
        curves: For each restart, the best first: `step`, `value`, `best_value` and `loss`.
        snapshots: The best restart's (step, weights on the edges of `space.graph`).
        basic: Draw only network.png, small and quickly.
        reference: The true network, for a reconstruction to be set beside.
        value: The objective of `network`, which a finishing step may have taken past the curves.
    """
    run = RunData(space, objective, network, curves, snapshots, bound, value, reference)
    save(network_figure(run, basic), folder / "network.png")
    if basic:
        return
    save(adjacency_figure(run), folder / "adjacency.png")
    save(convergence_figure(run), folder / "convergence.png")
    own = next(part for part in objective._parts() if not hasattr(part, "objective"))  # unwrapped
    optional = {
        "changes.png": changes_figure(run) if space.graph.weights.any() else None,
        "objective.png": objective_figure(replace(run, objective=own)),
    }
    for name, figure in optional.items():
        if figure is None:
            (folder / name).unlink(missing_ok=True)
        else:
            save(figure, folder / name)
    if animation:
        save_animation(run, folder / "animation.gif")
    else:
        (folder / "animation.gif").unlink(missing_ok=True)
