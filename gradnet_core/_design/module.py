"""A design space as a layer of the user's own model."""

from typing import Any

import torch

from gradnet_core._design.encoding import Encoding
from gradnet_core._design.rules.few_edges import FewEdges
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._network import Network

_RANDOM_SHARE = 0.5


class NetworkModule(torch.nn.Module):
    """One parameter vector, `params`. A call returns its admissible `Network`."""

    def __init__(self, space: DesignSpace, start: Any = None) -> None:
        super().__init__()
        counted = {"whole": space.rules.whole, "max_edges": FewEdges(space).most < space.size}
        for key in (key for key, stated in counted.items() if stated):
            raise InputError(
                "no differentiable module can keep this rule. Use `optimize`, or train "
                "`space.relaxed().module()` and round its network yourself.",
                f"network.{key}",
            )
        self._encoding = encoding = Encoding(space)
        if start is None:
            draws = torch.rand(space.size, dtype=torch.float64, device="cpu").numpy()
            params = encoding.drawn(draws, _RANDOM_SHARE)
        else:
            params = encoding.beside(space.weights_of(start, "start"))
        self.params = torch.nn.Parameter(params)

    def forward(self) -> Network:
        params, like = self.params, self._encoding.like
        if (params.dtype, params.device) != (like.dtype, like.device):
            if params.dtype not in (torch.float32, torch.float64):
                raise InputError(
                    f"a budget cannot be kept in {params.dtype}. Use float32 or float64."
                )
            # A first call may come under inference mode, whose tensors cannot serve training.
            with torch.inference_mode(False):
                self._encoding = Encoding(
                    self._encoding.space, "smooth", params.dtype, params.device
                )
        with torch.autocast("cuda" if params.is_cuda else "cpu", enabled=False):
            return self._encoding.network(params)

    def extra_repr(self) -> str:
        return repr(self._encoding.space)
