"""One step's samples shared among processes, with torch.distributed.

Rank 0 runs the training loop, and so takes every decision. For each evaluation it broadcasts the
request, every rank computes its share, and the shares are gathered on rank 0. Two ranks on gloo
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
from gradnet_core._internal import Batch, Exchange, make_batch
from gradnet_platform._cluster.faults import PeerLost
from gradnet_platform._problem.task import Task

_EVALUATE, _BIND, _END = range(3)
# A rank may wait long for rank 0, at the store too, where NCCL meets at its first exchange.
# So no timeout finds a rank that has died: its worker hears of that from Ray.
_PATIENCE = timedelta(days=20)


def open_store(host: str) -> dist.TCPStore:
    """The place where a group's ranks meet. It listens on `host` alone."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, 0), family=family)
    port = listener.getsockname()[1]
    return dist.TCPStore(
        host,
        port,
        is_master=True,
        timeout=_PATIENCE,
        wait_for_workers=False,
        master_listen_fd=listener.detach(),
    )


def join_store(host: str, port: int) -> dist.TCPStore:
    """That place, for the other ranks. One that cannot be reached fails within five minutes."""
    store = dist.TCPStore(host, port)
    store.set_timeout(_PATIENCE)
    return store


class ShardGroup:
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

        def shard(batch: Batch) -> Exchange:
            space = batch.encoding.space
            self._broadcast(_BIND)
            self._exchange([None if space is task.space else space, batch.train, batch.smoothing])
            self._length = batch.request_size

            def exchange(request: Tensor) -> Tensor:
                self._broadcast(_EVALUATE, request)
                shares = self._contribute(task, batch, request)
                if shares[:, -1].any():
                    diverged, message = json.loads(self._store.get("failure"))
                    raise (DivergenceError if diverged else GradNetError)(message)
                return shares[:, :-1]

            return exchange

        self._length = 0
        yield shard
        self._broadcast(_END)

    def follow(self, task: Task) -> None:
        """On the other ranks: compute samples until rank 0's attempt ends."""
        self._length, batch = 0, None
        while True:
            message = self._broadcast(_END)
            command = int(message[0])
            if command == _END:
                return
            if command == _BIND:
                space, train, smoothing = self._exchange([None] * 3)
                batch = make_batch(space or task.space, task.objective, train, smoothing)
                self._length = batch.request_size
            elif batch:
                self._contribute(task, batch, message[1:])

    def _contribute(self, task: Task, batch: Batch, request: Tensor) -> Tensor:
        """On rank 0, each rank's share and whether it failed. One that fails still takes part."""
        rows = 1 if self.rank else self.size
        shares = torch.zeros(rows, batch.reply_size + 1, dtype=torch.float64, device=self._wire)
        gathered = self._gathering(shares)
        try:
            shares[0, :-1] = batch.share(request, self.rank, self.size)
        except Exception as error:
            self._store.set(
                "failure", json.dumps([isinstance(error, DivergenceError), task.explain(error)])
            )
            # This returns once the store has it, so rank 0 cannot read an older one.
            self._store.get("failure")
            shares[0, -1] = 1
        with _peers():
            gathered()
        return shares

    def _gathering(self, shares: Tensor) -> Callable[[], object]:
        """The call that, once every rank has filled its first row, leaves them all with rank 0."""
        if not self._pair:
            return lambda: dist.gather(shares[0].clone(), None if self.rank else list(shares))
        if self.rank:
            return lambda: dist.send(shares[0], dst=0)
        with _peers():
            arrival: Any = dist.irecv(shares[1], src=1)  # asked for now, so that it need not wait
        return arrival.wait

    def _broadcast(self, command: int, request: Tensor | None = None) -> Tensor:
        message = torch.zeros(1 + self._length, dtype=torch.float64, device=self._wire)
        message[0] = command
        if request is not None:
            message[1:] = request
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
