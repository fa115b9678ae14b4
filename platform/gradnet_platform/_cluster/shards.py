"""One noise batch shared among processes, with torch.distributed.

Rank 0 runs the training loop, and so takes every decision. For each evaluation it broadcasts the
parameters, every rank computes its samples, and the sums are reduced to rank 0. Two ranks on gloo
send to each other instead: its collectives pass through more threads, and take twice as long.
"""

import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import psutil
import torch
import torch.distributed as dist
from torch import Tensor

from gradnet_core import DivergenceError, GradNetError
from gradnet_core._training.descent import make_batch
from gradnet_core._training.sources import Batch, Source
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.restart import PeerLost

_EVALUATE, _BIND, _END = range(3)
_HEADER = 3  # command, step, stage
_PATIENCE = timedelta(days=30)  # a rank may wait long for rank 0; Ray notices one that has died


def open_store(host: str) -> dist.TCPStore:
    """The place where a group's ranks meet. It listens on `host` alone."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, 0), family=family)
    port = listener.getsockname()[1]
    return dist.TCPStore(
        host, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
    )


class Group:
    """This process's membership of a group: NCCL if each rank has a GPU of its own, else gloo."""

    def __init__(self, store: dist.Store, rank: int, size: int, host: str, nccl: bool) -> None:
        if interface := _interface(host):  # by default gloo goes by the host's name, often loopback
            for backend in ("GLOO", "NCCL"):
                os.environ.setdefault(f"{backend}_SOCKET_IFNAME", interface)
        self.rank, self.size, self._store = rank, size, store
        self._wire = torch.device("cuda" if nccl else "cpu")
        self._pair = size == 2 and not nccl
        self._length = 0
        dist.init_process_group(
            "nccl" if nccl else "gloo", store=store, rank=rank, world_size=size, timeout=_PATIENCE
        )

    @contextmanager
    def leading(self, task: Task) -> Iterator[Any]:
        """On rank 0: what `solve` takes as `shard`. The other ranks are released at the end."""

        def shard(batch: Batch) -> Source:
            space = batch.encoding.space
            self._broadcast(_BIND)
            self._exchange([None if space is task.space else space, batch.train, batch.smoothing])
            self._length = space.size

            def source(params: Tensor, step: int, stage: int) -> tuple[float, Tensor]:
                self._broadcast(_EVALUATE, step, stage, params)
                total = self._contribute(task, batch, params, step, stage)
                if total[-1]:
                    diverged, message = json.loads(self._store.get("failure"))
                    raise (DivergenceError if diverged else GradNetError)(message)
                return float(total[-2]), total[:-2].to(params)

            return source

        self._length = 0
        yield shard
        self._broadcast(_END)

    def follow(self, task: Task) -> None:
        """On the other ranks: compute samples until rank 0's restart ends."""
        self._length, batch = 0, None
        while True:
            message = self._broadcast(_END)
            command, step, stage = map(int, message[:_HEADER].tolist())
            if command == _END:
                return
            if command == _BIND:
                space, train, smoothing = self._exchange([None] * 3)
                batch = make_batch(space or task.space, task.objective, train, smoothing)
                self._length = batch.encoding.space.size
            elif batch:
                self._contribute(
                    task, batch, message[_HEADER:].to(batch.encoding.like), step, stage
                )

    def _contribute(
        self, task: Task, batch: Batch, params: Tensor, step: int, stage: int
    ) -> Tensor:
        """The sum over ranks of (gradient, loss, failures). A rank that fails still takes part."""
        count = batch.smoothing.batch_size
        samples = range(count * self.rank // self.size, count * (self.rank + 1) // self.size)
        total = torch.zeros(len(params) + 2, dtype=torch.float64, device=self._wire)
        summed = self._summing(total)
        try:
            total[:-1] = batch.share(params, step, stage, samples)
        except Exception as error:
            self._store.set(
                "failure", json.dumps([isinstance(error, DivergenceError), task.explain(error)])
            )
            # This returns once the store has it, so rank 0 cannot read an older one.
            self._store.get("failure")
            total[-1] = 1
        with _peers():
            summed()
        return total

    def _summing(self, total: Tensor) -> Callable[[], object]:
        """The call that, once every rank has filled its `total`, leaves their sum in rank 0's."""
        if not self._pair:
            return lambda: dist.reduce(total, dst=0)
        if self.rank:
            return lambda: dist.send(total, dst=0)
        theirs = torch.empty_like(total)
        with _peers():
            arrival: Any = dist.irecv(theirs, src=1)  # asked for now, so that it need not wait
        return lambda: (arrival.wait(), total.add_(theirs))

    def _broadcast(
        self, command: int, step: int = 0, stage: int = 0, params: Tensor | None = None
    ) -> Tensor:
        message = torch.zeros(_HEADER + self._length, dtype=torch.float64, device=self._wire)
        message[:_HEADER] = torch.tensor([command, step, stage])
        if params is not None:
            message[_HEADER:] = params
        with _peers():
            if not self._pair:
                dist.broadcast(message, src=0)
            elif self.rank:
                dist.recv(message, src=0)
            else:
                dist.send(message, dst=1)
        return message

    def _exchange(self, objects: list[Any]) -> list[Any]:
        with _peers():
            dist.broadcast_object_list(objects, src=0, device=self._wire)
        return objects


@contextmanager
def _peers() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise PeerLost(str(error)) from None


def _interface(host: str) -> str | None:
    named = psutil.net_if_addrs().items()
    return next(
        (name for name, addresses in named if any(a.address == host for a in addresses)), None
    )
