"""What follows when workers die or find no room, for a run's pool and a campaign's Tuner alike."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from gradnet_core import GradNetError
from gradnet_platform._cluster.connection import cluster_nodes
from gradnet_platform._cluster.plan import Plan

MAX_LOSSES = 4  # of its workers, before an attempt is taken to be the cause


class PeerLost(Exception):
    """Another shard stopped answering. That is no fault of the attempt, which can be run again."""


class Faults:
    """Counts lost workers. `plan` is what can still be asked of the cluster."""

    def __init__(self, plan: Plan, note: Callable[[str], None]) -> None:
        self.plan, self._note = plan, note
        self._losses: Counter[str | None] = Counter()

    def lost(self, work: str | None, error: Exception) -> str | None:
        """Workers have died, with this work or before any. Returns why it fails, if it now does."""
        if isinstance(cause := getattr(error, "cause", None), GradNetError):
            raise cause from None  # a worker's own refusal, which the next would repeat
        lines = str(error).strip().splitlines()  # Ray puts a traceback first
        reason = lines[-1].strip()[:300] if lines else type(error).__name__
        self._losses[work] += 1
        if self._losses[None] >= MAX_LOSSES * self.plan.groups:
            raise GradNetError(
                f"Ray's workers cannot start: {reason} Every node needs gradnet-platform; see "
                "`gradnet doctor`."
            )
        if work and self._losses[work] >= MAX_LOSSES:
            return f"Its worker died {MAX_LOSSES} times (out of memory?): {reason}"
        if work:
            self._note(f"A worker was lost. {work} goes on from its checkpoint.")
        return None

    def shrink(self, waited: float, grace: float = 0) -> bool:
        """No group has had room for so long. Make do with fewer shards, or give up in the end.

        Fewer give the same answer. `grace` is for workers that may have room, and are starting.
        """
        plan, nodes = self.plan, cluster_nodes()
        slots = nodes.slots(plan.cpus, plan.gpus)
        if self._losses and 0 < slots < plan.shards:
            self.plan = replace(plan, shards=slots)
        elif waited > plan.wait + grace * (slots >= plan.shards):
            raise GradNetError(
                f"no room was found within {plan.wait:g} s for {plan.asked()}. The cluster has "
                f"{nodes}, which may be in use. Raise resources.wait or ask for less, then "
                "--resume."
            )
        return self.plan is not plan
