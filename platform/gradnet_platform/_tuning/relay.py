"""Calls from Tune's trials to an object in the driver, which has the files and the MLflow store.

Ray cannot call a driver, so an actor holds each call until a thread of the driver has answered it.
"""

import asyncio
import pickle
import threading
import time
import uuid
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gradnet_core import GradNetError

_CONNECT_SECONDS = 60.0


class Relay:
    """The actor. Calls and answers are bytes, so it imports nothing."""

    def __init__(self) -> None:
        self._calls: asyncio.Queue[tuple[bytes, asyncio.Future[bytes]]] = asyncio.Queue()
        self._answer: asyncio.Future[bytes]

    async def call(self, request: bytes) -> bytes:
        answer: asyncio.Future[bytes] = asyncio.Future()
        self._calls.put_nowait((request, answer))
        return await answer

    async def next(self, answer: bytes) -> bytes:
        """Answer the last call, if there was one, and wait for another."""
        if answer:
            self._answer.set_result(answer)
        request, self._answer = await self._calls.get()
        return request


class Server:
    """Answers for `target`, under its lock, from when Ray is connected until that or this ends."""

    def __init__(self, target: Any) -> None:
        self.name, self._target = f"gradnet-{uuid.uuid4().hex}", target
        self.fault: Exception | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread is not threading.current_thread():
            self._thread.join()

    def _serve(self) -> None:
        while not ray.is_initialized():
            if self._closed.wait(0.1):
                return
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        actor: Any = ray.remote(num_cpus=0)(Relay)
        actor = actor.options(name=self.name, scheduling_strategy=here, max_concurrency=100_000)
        relay, answer = actor.remote(), b""
        while not self._closed.is_set():
            arrival = relay.next.remote(answer).future()  # Ray must not be called once it has ended
            while not wait([arrival], 0.1).done:
                if self._closed.is_set() or not ray.is_initialized():
                    return
            if error := arrival.exception():
                self.fault = GradNetError(f"the trials' link to the driver was lost: {error}")
                return
            method, arguments = pickle.loads(arrival.result())
            try:
                with self._target.lock:
                    answer = pickle.dumps(getattr(self._target, method)(*arguments))
            except Exception as error:
                self.fault = error
                answer = pickle.dumps(GradNetError(str(error) or repr(error)))


class Client:
    """A trial's end of it."""

    def __init__(self, name: str) -> None:
        deadline = time.monotonic() + _CONNECT_SECONDS
        while time.monotonic() < deadline:
            with suppress(ValueError):
                self._relay: Any = ray.get_actor(name)
                return
            time.sleep(0.1)
        raise GradNetError("this trainable was dropped, or is from an earlier Ray. Make another.")

    def __call__(self, method: str, *arguments: Any) -> Any:
        sent: Any = ray.get(self._relay.call.remote(pickle.dumps((method, arguments))))
        if isinstance(answer := pickle.loads(sent), Exception):
            raise answer
        return answer
