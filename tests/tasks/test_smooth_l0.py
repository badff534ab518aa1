import itertools

import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import noisy, photo, rand, randn
from torchrestore.operators import Gradient
from torchrestore.tasks.smooth.regions import RegionGraph, region_means

REGION_METHODS = pytest.mark.parametrize("method", ["descent", "potts", "fusion"])


def blocks():
    return rand(1, 3, 4, 5).repeat_interleave(12, 2).repeat_interleave(12, 3).float()


def objective(x, y, weight):
    return (x - y).square().sum() / 2 + weight * Gradient()(x).ne(0).any(1).sum()


@pytest.mark.parametrize("seed", range(8))
def test_potts_1d_matches_brute_force(seed):
    signal, cost = randn(1 + seed % 3, 8, seed=seed), rand(7, seed=seed) * (0.3 + seed / 3)

    def energy(jumps):
        pieces = signal.tensor_split([i + 1 for i in range(7) if jumps[i]], 1)
        fit = torch.cat([piece.mean(1, keepdim=True).expand_as(piece) for piece in pieces], 1)
        return (fit - signal).square().sum() / 2 + cost[torch.tensor(jumps)].sum(), jumps, fit

    _, jumps, fit = min(map(energy, itertools.product((False, True), repeat=7)), key=lambda e: e[0])
    steps = tr.potts_1d(signal, cost)
    assert tuple(steps.jumps.tolist()) == jumps
    assert_close(steps.signal, fit)


def test_potts_1d_finds_steps_far_from_zero_and_differentiates():
    truth = torch.tensor([0.0, 1.0, 0.3]).repeat_interleave(100).double() + 1e7
    assert tr.potts_1d(noisy(truth, 0.1), 0.12).jumps.nonzero().flatten().tolist() == [99, 199]
    signal = randn(2, 2, 9).requires_grad_()
    assert torch.autograd.gradcheck(lambda s: tr.potts_1d(s, 0.5).signal, signal)


@pytest.mark.parametrize(
    ("signal", "weight", "error", "words"),
    [
        (torch.arange(4), 1.0, TypeError, "floating-point"),
        (torch.zeros(0), 1.0, ValueError, "shape"),
        (torch.zeros(4), -1.0, ValueError, "weight"),
        (torch.zeros(4), torch.ones(4), ValueError, "broadcast"),
    ],
)
def test_potts_1d_refuses(signal, weight, error, words):
    with pytest.raises(error, match=words):
        tr.potts_1d(signal, weight)


def test_the_region_graph_keeps_sizes_means_and_borders():
    y, weight = photo(20, 24)[0], rand(20, 24).float() / 20
    graph = RegionGraph(y, weight)
    for step, level in ((graph.descend, 0.2), (graph.fuse, 0.5), (graph.descend, 1.0)):
        step(level)
    labels = graph.labels().long()
    assert 1 < len(graph.size) < 240
    assert labels.flatten().bincount().tolist() == graph.size.tolist()
    means = torch.from_numpy(graph.mean)[labels].movedim(-1, 0)
    assert_close(means, region_means(y[None], labels[None])[0])
    assert graph.cost.sum() == pytest.approx(
        (Gradient()(labels).ne(0) * weight).sum().item(), rel=1e-5
    )
    assert len({tuple(pair) for pair in graph.ends}) == len(graph.ends)


@REGION_METHODS
def test_regions_recover_a_cartoon_better_than_tv(method):
    clean = blocks()
    y = noisy(clean, 0.1)
    x = tr.L0Smooth(0.03, method=method)(y)
    best_tv = max(tr.metrics.psnr(tr.TVDenoise(w)(y), clean) for w in (0.15, 0.22, 0.3))
    assert tr.metrics.psnr(x, clean) > best_tv
    assert objective(x, y, 0.03) < 1.03 * objective(clean, y, 0.03)


@REGION_METHODS
def test_gradients_pass_through_the_region_means(method):
    y = noisy(blocks()[..., 9:15, 9:15].double(), 0.01).requires_grad_()
    assert torch.autograd.gradcheck(tr.L0Smooth(0.01, method=method), y, fast_mode=True)


def test_the_weight_gradient_says_that_more_weight_smooths():
    weight = torch.tensor(0.01, requires_grad=True)
    tr.L0Smooth(method="fusion")(photo(24, 24), weight=weight).var().backward()
    assert weight.grad < 0


@pytest.mark.parametrize("fraction", [0.05, 0.2, 0.6])
def test_projection_meets_its_share(fraction):
    y = photo(80, 90, "coffee")
    x = tr.L0Project(fraction, iterations=40)(y)
    share = Gradient()(x).ne(0).flatten(1, 2).any(1).float().mean()
    assert 0.99 * fraction <= share <= fraction + 1e-6
    assert_close(x.mean((2, 3)), y.mean((2, 3)))


def test_projection_at_its_limits():
    y = blocks()
    assert torch.equal(tr.L0Project(0.5)(y), y)
    assert_close(tr.L0Project(0, iterations=5)(y), y.mean((2, 3), keepdim=True).expand_as(y))
    with pytest.raises(ValueError, match="fraction"):
        tr.L0Project(10)
