"""`gradnet run`: from a problem to a result folder and an MLflow run."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_core._internal import Smoothing, Training
from gradnet_platform._atomic import write_json, write_text
from gradnet_platform._cluster.connection import cluster_address, connected, local_nodes
from gradnet_platform._cluster.plan import Plan, make_plan
from gradnet_platform._problem.document import flattened, to_yaml
from gradnet_platform._problem.model import plain
from gradnet_platform._problem.problem import Problem, load_problem
from gradnet_platform._problem.task import Task, build_task, filled, try_loss
from gradnet_platform._runs import folder
from gradnet_platform._runs.display import Display
from gradnet_platform._runs.interrupts import Interrupts
from gradnet_platform._runs.ledger import Ledger
from gradnet_platform._runs.results import RESULT_FILES, summary
from gradnet_platform._tracking.journal import PARENT, Journal
from gradnet_platform._tracking.provenance import provenance

_MANIFEST = "checkpoints/run.json"
WRITTEN = (*RESULT_FILES, "checkpoints", "restarts", "tensorboard", "tracking")


def run(
    problem: str | PathLike[str] | Mapping[str, Any],
    out: str | PathLike[str],
    changes: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    address: str | None = None,
) -> dict[str, Any]:
    """Optimise a problem into the folder `out`, and return the contents of its result.json.

    Args:
        problem: A problem file, a bundled example's name, or a mapping with a file's keys.
        changes: Values for dotted keys, such as `{"train.steps": 200}`.
        resume: Go on with the run in `out`, if there is one.
        overwrite: Replace the result in `out`.
        address: A Ray cluster to run on.

    Bad input raises `InputError`. A run that fails or is interrupted says so in `status`.
    """
    return run_problem(
        load_problem(problem, changes),
        Path(out),
        Display(),
        resume=resume,
        overwrite=overwrite,
        address=address,
    )


def run_problem(
    problem: Problem,
    out: Path,
    display: Display,
    *,
    resume: bool,
    overwrite: bool,
    address: str | None,
) -> dict[str, Any]:
    """`run`, for a validated problem and with a display."""
    with problem.document.blamed():
        inputs = [problem.document.path, *problem.files()]

    def check_folder() -> dict[str, Any] | None:
        return folder.check_folder(
            out, _MANIFEST, WRITTEN, inputs, resume=resume, overwrite=overwrite
        )

    manifest = check_folder()
    with ExitStack() as stack:
        journal = stack.enter_context(Journal(display.note))  # its uploader warms up meanwhile
        task = build_task(problem)
        if manifest:
            task = _resumed(problem, task, manifest, out)
        for note in [*task.notes, *_ignored_keys(problem, task)]:
            display.note(note)
        with problem.document.blamed():
            try_loss(task)
        with ExitStack() as cluster:
            plan = _plan(problem, task, cluster_address(address), cluster)
            stack.enter_context(folder.locked(out))
            if not check_folder():
                folder.begin_afresh(out, _MANIFEST, WRITTEN, _manifest(problem, task))
            journal.open(out)
            ledger = _ledger(problem, task, out, journal, display)
            stopping = stack.enter_context(Interrupts())
            try:
                _execute(task, plan, ledger, stopping, display)
            except BaseException:
                journal.end_all("failed")
                raise
        result = summary(problem.keys.name, task, ledger.outcomes())
        ledger.write(result["bound"])
        write_json(out / "result.json", {**result, "mlflow_run_id": journal.run_id(PARENT)})
        journal.stamp(PARENT, out / "result.json")
        ledger.end(result)
    return {**result, "mlflow_run_id": journal.run_id(PARENT)}


def _manifest(problem: Problem, task: Task) -> dict[str, Any]:
    return {
        "stated": folder.identity(problem, problem.stated()),
        "filled": folder.identity(problem, filled(problem, task)),
        "train": plain(task.train, defaults=True),
        "smoothing": plain(task.smoothing, defaults=True),
    }


def _resumed(problem: Problem, task: Task, old: dict[str, Any], out: Path) -> Task:
    """The task with the settings that the run began with, even if defaults have changed since."""
    new = _manifest(problem, task)
    changed = folder.differences(old["filled"], new["filled"])
    if changed and folder.differences(old["stated"], new["stated"]):
        raise InputError(
            f"the problem has changed since the run in {out} began: {', '.join(changed)}. Undo "
            "that to resume, or give another --out."
        )
    train = Training(**{**old["train"], "device": task.train.device})
    return replace(
        task,
        train=train,
        smoothing=Smoothing(**{**old["smoothing"], "chunk": task.smoothing.chunk}),
    )


def _ignored_keys(problem: Problem, task: Task) -> list[str]:
    stated, usual = problem.keys.train, Training()
    ignored = [key for key in task.train.ignored() if getattr(stated, key) != getattr(usual, key)]
    return [
        f"train.{key} has no effect with L-BFGS. To use it, set train.optimizer: adam."
        for key in ignored
    ]


def _plan(problem: Problem, task: Task, address: str | None, cluster: ExitStack) -> Plan:
    """Where to run. Ray is connected, until `cluster` closes, unless one process is enough."""
    resources, restarts = problem.keys.resources, problem.keys.restarts
    if address is None:
        with problem.document.blamed():
            plan = make_plan(resources, restarts, task, local_nodes())
        if plan.workers == 1:
            from gradnet_core._internal import find_device

            with problem.document.blamed():
                find_device(task.train.device)
            return replace(plan, in_process=True)
    nodes = cluster.enter_context(connected(address))
    with problem.document.blamed():
        return make_plan(resources, restarts, task, nodes)


def _ledger(problem: Problem, task: Task, out: Path, journal: Journal, display: Display) -> Ledger:
    values = filled(problem, task)
    if not (out / "problem.yaml").exists():
        write_text(out / "problem.yaml", to_yaml(values))
    ledger = Ledger(out, task, problem.keys.restarts, journal, display)
    ledger.begin(problem.keys.name, flattened(values), provenance(problem))
    return ledger


def _execute(
    task: Task, plan: Plan, ledger: Ledger, stopping: Interrupts, display: Display
) -> None:
    from gradnet_platform._runs.restart import run_restart

    display.note(
        f"{len(task.space.graph.nodes):,} nodes and {task.space.size:,} candidates, {plan}."
    )
    if not plan.in_process:
        from gradnet_platform._cluster.pool import Pool

        Pool(task, plan, ledger.checkpoint, ledger, display.note).run(ledger.waiting(), stopping)
        return
    if plan.gpus == 0 and task.train.device == "auto":
        task = replace(task, train=task.train.model_copy(update={"device": "cpu"}))
    for restart in ledger.waiting():
        if not stopping():
            ledger(
                run_restart(
                    task, restart, ledger, stopping, ledger.checkpoint(restart), cpus=plan.cpus
                )
            )
