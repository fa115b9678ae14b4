"""`gradnet run`: from a problem to a result folder and an MLflow run."""

import json
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_core._internal import Smoothing, Training
from gradnet_platform._atomic import write_text
from gradnet_platform._cluster.connection import cluster_address, connected, local_nodes
from gradnet_platform._cluster.faults import Faults
from gradnet_platform._cluster.plan import Plan, make_plan, on_device
from gradnet_platform._notes import noting
from gradnet_platform._problem.document import flattened, to_yaml
from gradnet_platform._problem.model import plain
from gradnet_platform._problem.problem import Problem, load_problem
from gradnet_platform._problem.task import Task, build_task, filled
from gradnet_platform._runs import folder
from gradnet_platform._runs.checkpoints import pack_outcome
from gradnet_platform._runs.events import Display, Event, Outcome
from gradnet_platform._runs.interrupts import Interrupts
from gradnet_platform._runs.results import ranked, summary
from gradnet_platform._runs.store import Attempt, Store, provenance
from gradnet_platform._tracking.journal import PARENT, Journal
from gradnet_platform._tracking.provenance import final_metrics

_HERE = "this process"
_ENDED = ("finished", "infeasible")  # a resume tries the others again
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 8, 64  # restarts in one batch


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
    journal: Journal | None = None,
) -> dict[str, Any]:
    """`run`, for a validated problem and with a display."""
    with problem.document.blamed():
        inputs = [problem.document.path, *problem.files()]
    output = folder.Folder(out, "run", inputs, resume, overwrite)
    with Store(output, display, journal) as store, noting(store.note), ExitStack() as stack:
        task = build_task(problem)
        if output.manifest:
            task = _resumed(problem, task, output.manifest, out)
        store.note(*task.notes, *_ignored_keys(problem, task))
        with ExitStack() as cluster:
            plan = _plan(problem, task, cluster_address(address), cluster)
            store.open(_manifest(problem, task))
            restarts = _Restarts(problem, task, store)
            restarts.execute(plan, stack.enter_context(Interrupts()))
        result = restarts.conclude()
    return {**result, "mlflow_run_id": store.journal.run_id(PARENT)}


class _Restarts:
    """A run's attempts. Each is a child of the MLflow run, with its own seed and start."""

    def __init__(self, problem: Problem, task: Task, store: Store) -> None:
        self._name, self._task, self._store = problem.keys.name, task, store
        values = filled(problem, task)
        if not (store.out / "problem.yaml").exists():
            write_text(store.out / "problem.yaml", to_yaml(values))
        self._params, self._tags = flattened(values), provenance(problem)
        self._attempts = [
            Attempt(task, r, f"restart-{r}", f"restart {r}", f"restart {r}")
            for r in range(problem.keys.restarts)
        ]
        self._outcomes = [self._so_far(attempt) for attempt in self._attempts]
        self._open: set[int] = set()
        store.journal.start(PARENT, self._name, self._params, self._tags)

    def execute(self, plan: Plan, stopping: Interrupts) -> None:
        """Run those that have not ended, here or on Ray."""
        task, note = self._task, self._store.display.note
        waiting = [outcome.restart for outcome in self._outcomes if outcome.status not in _ENDED]
        note(f"{len(task.space.graph.nodes):,} nodes and {task.space.size:,} candidates, {plan}.")
        if not plan.in_process:
            from gradnet_platform._runs.pool import Pool

            Pool(task, Faults(plan, note), self._checkpoint, self._record).run(waiting, stopping)
            return
        self._execute_here(on_device(task, plan.gpus > 0, _HERE), waiting, plan.cpus, stopping)

    def _execute_here(
        self, task: Task, waiting: list[int], cpus: float, stopping: Interrupts
    ) -> None:
        from gradnet_core._internal import in_lockstep, suits_lockstep
        from gradnet_platform._runs.attempt import prepared, run_attempt

        def attempt(restart: int, lane: int, batch: int) -> None:
            if not stopping():
                emit, checkpoint = partial(self._record, restart), self._checkpoint(restart)
                arguments = task, restart, emit, stopping, checkpoint
                outcome = run_attempt(*arguments, cpus=cpus, batch=batch)
                emit(replace(outcome, lane=lane))

        stated = task.space, task.objective, task.train, task.smoothing
        if len(waiting) < _FEWEST_AT_ONCE or not suits_lockstep(*stated):
            for restart in waiting:
                attempt(restart, 0, 1)
            return
        with prepared(task, cpus, self._store.note):
            for first in range(0, len(waiting), _MOST_AT_ONCE):
                batch = waiting[first : first + _MOST_AT_ONCE]
                in_lockstep([partial(attempt, r, lane, len(batch)) for lane, r in enumerate(batch)])

    def conclude(self) -> dict[str, Any]:
        """Write the best network at the top and the others in `restarts`, and close the runs."""
        store, task = self._store, self._task
        for restart in self._open:
            store.end(self._attempts[restart].run, "interrupted")
        outcomes = [
            self._so_far(attempt, outcome) if outcome.weights is None else outcome
            for attempt, outcome in zip(self._attempts, self._outcomes, strict=True)
        ]
        result, order = summary(self._name, task, outcomes), ranked(task, outcomes)
        folder.clear(store.out, ["restarts"])  # a resumed run may have another winner
        for outcome in order:
            store.note(*outcome.notes)
            best = outcome is order[0]
            place = store.out if best else store.out / "restarts" / str(outcome.restart)
            files = store.write(place, task, order if best else [outcome], result["bound"])
            store.journal.upload(self._attempts[outcome.restart].run, files)
        self._close_parent(result, outcomes[result["best_restart"]])
        return result

    def _close_parent(self, result: dict[str, Any], best: Outcome) -> None:
        """MLflow cannot take a point back, so the parent gets no curve while its winner is open.

        Should a restart that had failed win on a resume, its curve follows on from the old one.
        """
        store, journal = self._store, self._store.journal
        first = journal.last_step(PARENT) + 1
        with suppress(OSError, ValueError, KeyError):
            if json.loads((store.out / "result.json").read_bytes())["best_restart"] == best.restart:
                first = 0
        if result["status"] in _ENDED:
            journal.curve(PARENT, [{**p, "step": p["step"] + first} for p in best.curve])
            last = max(first + best.steps, journal.last_step(PARENT))
            journal.metrics(PARENT, final_metrics(result), last)
        elif best.value is not None:
            journal.metrics(PARENT, {"value_so_far": best.value}, 0)
        store.conclude("result.json", result)
        store.end(PARENT, result["status"], best)

    def _checkpoint(self, restart: int) -> bytes | None:
        return self._store.load(self._attempts[restart].name)

    def _so_far(self, attempt: Attempt, known: Outcome | None = None) -> Outcome:
        seed = self._task.for_restart(attempt.restart).train.seed
        return self._store.outcome(
            attempt.name, known or Outcome(attempt.restart, seed, "interrupted")
        )

    def _record(self, restart: int, event: Event) -> None:
        store, attempt = self._store, self._attempts[restart]
        if restart not in self._open:
            self._open.add(restart)
            train = self._task.for_restart(restart).train
            params = {**self._params, "train.seed": train.seed, "train.init": train.init}
            name = f"{self._name} {attempt.label}"
            store.journal.start(attempt.run, name, params, self._tags, parent=PARENT)
        store.record(attempt, event)
        if isinstance(event, Outcome):
            store.journal.metrics(attempt.run, final_metrics(vars(event)), event.steps)
            store.end(attempt.run, event.status, event)
            if event.status in _ENDED:
                store.save(attempt.name, pack_outcome(event))
            self._outcomes[restart] = event
            self._open.remove(restart)
            store.display.ended(attempt.label, event)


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
    from gradnet_core._internal import find_device

    restarts = problem.keys.restarts
    if not address and (plan := make_plan(problem, restarts, task, local_nodes())).workers == 1:
        with problem.document.blamed():
            find_device(task.train.device)
        on_device(task, plan.gpus > 0, _HERE)  # refuse before the folder is touched
        return replace(plan, in_process=True)
    return make_plan(problem, restarts, task, cluster.enter_context(connected(address)))
