"""Compiled functions against torch: values, and gradients by the state and by all else they use."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from torch.nn import functional

from gradnet_core import Network, integrate
from gradnet_core._dynamics.choice import Candidate
from gradnet_core._dynamics.compiler.tracing import trace

N = 6
RNG = np.random.default_rng(0)
INDEX = torch.tensor([3, 0, 0, 5, 2, 1])
MASK = torch.tensor([True, False, True, True, False, False])


def random(*shape):
    return torch.tensor(RNG.normal(size=shape))


def total(*terms):
    """Unequal weights, so that two faults cannot cancel."""
    return sum((1 + 0.1 * k) * term for k, term in enumerate(terms))


def smooth(t, x, a, net):
    u = x.sigmoid()
    return total(
        *(x.sin() * t, x.cos(), x.tan().atan(), x.exp(), u.log(), x.tanh(), x.sinh(), x.cosh()),
        *(x.expm1(), u.log1p(), u.sqrt(), u.rsqrt(), u.asin(), u.acos(), u.atanh(), x.asinh()),
        *(x.erf(), x**2, x**3, u**-2, u**1.5, u**2.7, u**a, 2**x, 1 / u, a / u, 3 - x, x.sinc()),
        *(x.atan2(a), x.hypot(a), x.lerp(a, u), x.addcmul(a, u, value=2), x.logaddexp(a)),
        *(functional.softplus(x, 2), functional.gelu(x), functional.silu(x), u.log10(), u.logit()),
    )


def kinked(t, x, a, net):
    x = x * MASK  # so that some are at the kink
    return total(
        *(x.abs(), x.relu(), x.sign() * a, x.clamp(0, 0.5), x.clamp(max=a), x.maximum(a * MASK)),
        *(x.minimum(a), torch.where((x > 0) & ~(a > x) | (t < 0), x, a), functional.elu(x)),
        *(
            functional.leaky_relu(x, 0.1),
            functional.hardtanh(x),
            x % 0.3,
            x.fmod(0.3),
            x.detach() // 1,
        ),
        *(x.floor() * x, x.round(), x.long() * a, (x > 0.1).double() * a, x.detach() * x),
        x.masked_fill(x < 0, 2.0),
    )


def reducing(t, x, a, net):
    pairs = x[:, None] * a + x.sin()
    return total(
        *(x.mean() * a, pairs.sum(0), pairs.mean(1), pairs.var(1), x.std(), pairs.prod(1)),
        *((x * MASK.roll(1).logical_or(MASK)).prod(), pairs.amax(0), pairs.min(1).values, x.max()),
        *(x.argmax() * a, pairs.logsumexp(1), x.softmax(0), x.norm(), pairs.norm(1, 1)),
        *(x.cumsum(0), (x > 1).any() * a, pairs.trace(), functional.layer_norm(x, [N], a)),
    )


def moving(t, x, a, net):
    grid, out = x.view(2, 3), torch.zeros(N, dtype=x.dtype)
    out[1:] = x.diff()
    out[INDEX[3:]] += x[:3].sin()
    out[x > 0.5] = 0.25
    grown = a.clone()
    grown += x**2
    grown[0] = t
    grown[2:4] *= 3
    return total(
        *(out, grown, x[INDEX], x[-INDEX], x.gather(0, INDEX), x.roll(2), x.flip(0)),
        *(x[MASK].repeat(2), grid.T.reshape(-1), torch.cat([a[:2], x[2:] ** 2])),
        *(torch.stack([grid[1], -grid[0]], 1).flatten(), grid[:, INDEX[4:]].sum()),
        *(a.scatter_add(0, INDEX, x), functional.pad(x[1:-1], (1, 1), value=2.0)),
        *(torch.diag(x).sum(0), torch.outer(x, a).tril().sum(1), a[(4 * t).long()] * x),
        torch.linalg.cross(grid, a.view(2, 3)).flatten(),
    )


def coupled(t, x, a, net):
    source, target = net.edges
    flow = net.weights * torch.sin(x[source] - x[target])
    matrix = net.dense()
    return total(
        *(net.matvec(x), net.strength() * x, net.laplacian() @ x, x @ matrix, x.dot(a)),
        torch.zeros_like(x).index_add_(0, target, flow).index_add(0, source, flow, alpha=-1),
        (matrix * torch.sin(x - x[:, None])).sum(1),
        torch.einsum("ij,j,i->i", matrix, x, x),
        torch.sparse.mm(net.sparse(), x[:, None])[:, 0],
        functional.linear(x, matrix, a),
    )


def spatial(t, x, a, net):
    points, knots = x.view(3, 2), torch.linspace(0, 1, N, dtype=x.dtype)
    image = functional.conv2d(x.view(1, 1, 2, 3), a[:4].view(1, 1, 2, 2), a[4:5], padding=1)
    with torch.enable_grad():
        y = x if x.requires_grad else x.clone().requires_grad_()
        force = torch.autograd.grad((y[INDEX] * y).tanh().sum(), y, create_graph=True)[0]
    return total(
        *(image.flatten()[::2], torch.cdist(points, points).sum(1).repeat(2), force),
        *(a[torch.searchsorted(knots, t)], x.scatter_reduce(0, INDEX, a * x, "sum")),
        torch.vmap(lambda row: row * row.sum())(points).flatten(),
        torch.stack([x[i] * x[i - 1] for i in range(N)]),
    )


def complex_valued(t, z, a, net):
    return total(
        *((1j * a - z.abs() ** 2) * z, net.matvec(z), z.conj() * z**2, (1j * z.angle()).exp()),
        *(z / (2 + z), z.real * z.imag, z.sin(), z.tanh(), z.mean(), z[INDEX], z.sqrt()),
        torch.complex(z.imag, a) + (1j * a).conj() * z,
    )


def batched(t, x, a, net):
    """Products large enough for BLAS, on a sparse batch of networks."""
    mixing = torch.outer(a, a).repeat(8, 8)[:40, :40].sin()
    return net.matvec(x).tanh() + x @ mixing + (x @ x.mT) @ x / 40 + (mixing @ x.mT).mT


CASES = {
    **{f: (nx.wheel_graph(N), (), (N,)) for f in (smooth, kinked, reducing, moving, coupled)},
    spatial: (nx.wheel_graph(N), (), (N,)),
    complex_valued: (nx.wheel_graph(N), (), (N,)),
    batched: (nx.cycle_graph(40), (12,), (12, 40)),
}


@pytest.mark.parametrize("f", CASES, ids=lambda f: f.__name__)
def test_values_and_gradients_are_torchs(f):
    graph, batch, shape = CASES[f]
    weights, a = random(*batch, len(graph.edges)).requires_grad_(), random(N).requires_grad_()
    x = random(*shape) + 1j * random(*shape) if f is complex_valued else random(*shape)
    network, cotangent = Network.from_graph(graph).with_weights(weights), torch.randn_like(x)
    x.requires_grad_()

    def outcome(compile):
        options = {"method": "euler", "step": 1, "compile": compile}
        end = integrate(lambda t, x, net: f(t, x, a, net), network, x, [0.3, 1.3], **options)[-1]
        loss = (end * cotangent).real.sum()
        return end, torch.autograd.grad(loss, [x, a, weights], materialize_grads=True)

    torch.testing.assert_close(outcome(True), outcome(False), atol=1e-11, rtol=1e-11)


def test_elementary_functions_keep_their_digits_at_any_size():
    sizes = np.r_[10.0 ** RNG.uniform(-310, 3, 300), 10.0 ** RNG.uniform(-2, 9, 300), 0, math.inf]
    x = torch.tensor(np.r_[sizes, -sizes, 709.7, -745, 1, -1, math.pi / 2, math.nan]).repeat(8, 1)
    names = ["sin", "cos", "exp", "expm1", "tanh", "log", "log1p"]

    def f(t, x):
        return torch.stack([*(getattr(x[k], name)() for k, name in enumerate(names)), x[7] ** 11])

    found = trace(f, torch.zeros((), dtype=x.dtype), x)
    ours = Candidate(found, f, True).kernel()(0.0, x.numpy().ravel()).reshape(8, -1)
    true = found.returned.detach().numpy()
    np.testing.assert_allclose(ours[:7], true[:7], rtol=2e-15, atol=1e-320)
    np.testing.assert_allclose(ours[7], true[7], rtol=3e-13, atol=1e-320)
