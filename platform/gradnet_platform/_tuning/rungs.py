"""Where a trial reports its value to Tune's scheduler: at shares of its own work."""

from dataclasses import dataclass

from gradnet_platform._problem.problem import Problem
from gradnet_platform._problem.task import Task

_COOLED = 0.1  # of the first noise radius


@dataclass(frozen=True)
class Rungs:
    """In per cent. `fair` leaves out those at which a value so far is a poor guide to the last."""

    percents: tuple[int, ...] = ()
    fair: bool = True

    def within(self, problem: Problem, task: Task) -> list[int]:
        """Those of a trial that is one attempt."""
        train, noise, rules = task.train, task.smoothing, task.space.rules
        pruned = train.prune_below or train.prune_to or train.sparsity
        if pruned or rules.max_edges or rules.whole or problem.stated().get("subject_to"):
            return []  # the networks on the way are not of the kind that it ends with
        if not self.fair or not is_annealed(task):
            return list(self.percents)
        cooled = _COOLED * noise.radius if noise.anneal != "constant" else noise.radius
        return [rung for rung in self.percents[-1:] if noise.radius_at(rung, 100) <= cooled]

    def between(self, done: int, attempts: int) -> int | None:
        """The last that a trial of several attempts has passed with `done` of them."""
        passed = (rung for rung in self.percents if rung * attempts <= 100 * done < 100 * attempts)
        return max(passed, default=None)


ASHA_RUNGS = Rungs((20, 40, 80))


def is_annealed(task: Task) -> bool:
    """Whether an attempt's noise, step length or loss keeps a timetable, so that it gains late."""
    train, noise = task.train, task.smoothing
    cooling = noise.radius > 0 and noise.anneal != "constant"
    decaying = train.schedule != "constant" and not train.line_search
    staged = task.objective.stages > 1 and (noise.radius > 0 or not train.line_search)
    return cooling or decaying or staged
