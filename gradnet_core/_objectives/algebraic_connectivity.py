"""Algebraic connectivity: λ₂, the second-smallest eigenvalue of the Laplacian."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import best_gain
from gradnet_core._errors import InputError
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._spectral import fiedler, laplacian
from gradnet_core._spectral.connected import require_connectable
from gradnet_core._spectral.low_spectrum import BlockReader, Reading, read_dense, P
from gradnet_core._spectral.soft_minimum import SoftMinimum

_BETAS = tuple(P("B0", 4.0) * P("BR", 4.0)**stage for stage in range(int(P("NS", 7))))
_DENSE_NODES = P("DN", 128)


@dataclass
class AlgebraicConnectivity(Objective):
    """Maximise λ₂ of D − A."""

    name = "algebraic_connectivity"
    maximize = True
    batched = True
    scale_free = True
    stages = len(_BETAS)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        return {"train": {"optimizer": "lbfgs", "init": "uniform", "steps": 2000, "gap": 1e-3, "tolerance": 1e-6}}

    def check(self, space: DesignSpace) -> None:
        if space.graph.directed:
            raise InputError("algebraic_connectivity needs an undirected network.", "network.directed")
        require_connectable(space)

    def warm_up(self) -> None:
        laplacian.warm_up()

    def start(self, space: DesignSpace) -> None:
        n = len(space.graph.nodes)
        self._space, self._reader = space, None
        if n > _DENSE_NODES:
            solver = laplacian.LaplacianSolver(n, space.graph.edges)
            self._reader = None if solver.method == "dense" else BlockReader(solver)
        signed = space.rules.weights != "nonnegative"
        self._floor = space.unit * (1 / n if signed else 1e-14)
        self._avg = None; self._hist = []; self._stage = -1; self._bound = np.inf; self.evals = 0

    def value(self, network: Network) -> Tensor:
        graph = network.to_graph()
        if fiedler.is_split(graph):
            return network.weights.new_zeros(())
        found = fiedler.dense_lowest(graph, 1) if network.num_nodes < 200 else None
        if found is None:
            r = getattr(self, "_reader", None)
            if r:
                from dataclasses import replace
                graph = replace(self._space.graph, weights=network.weights.detach().cpu().numpy())
            found = fiedler.sparse_lowest(graph, 1, r and r.solver, r and r.guess(max(8, r.block.shape[1])))
        return network.weights.new_tensor(found[0])

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        soft = SoftMinimum(_BETAS[stage], self._floor)
        weights = network.weights.detach().double()
        self.evals += 1
        if self._reader:
            r = self._reader.read(weights, soft, P("TOL", 1e-5) / soft.beta)
        else:
            r = read_dense(network.with_weights(weights), soft)
        gradient = (-r.pull[..., None] * r.slopes).to(network.weights.dtype)
        loss = r.loss + ((network.weights - network.weights.detach()) * gradient).sum(-1)
        if weights.ndim > 1:
            return Evaluation(loss, r.least)
        s = r.slopes.cpu().numpy(); sp = self._space
        f = lambda s: float(s @ sp.graph.weights + best_gain(sp, s[: sp.size]))
        self._avg = s if self._avg is None else self._avg + P("EMA", .1) * (s - self._avg)
        b1, b2 = f(s), f(self._avg)
        self._bound = min(self._bound, b1, b2)
        if stage != self._stage:
            self._stage, self._hist = stage, []
        self._hist.append(min([float(r.loss)] + self._hist[-1:]))
        mean, least = float(r.slopes @ weights), float(r.least)
        h = self._hist; W = int(P("W", 8))
        settled = b1 - mean < P("C1", .5) * (mean - least) or (len(h) > W and h[-W-1] - h[-1] < P("C2", .01) / soft.beta)
        return Evaluation(loss, r.least, self._bound * (1 + 1e-6), settled, dict(beta=soft.beta, b1=b1/least-1, b2=b2/least-1, sm=mean/least-1, cut=r.cut, k=self._reader.block.shape[1] if self._reader else 0, ev=self.evals))
