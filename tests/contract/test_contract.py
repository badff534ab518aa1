"""What every exported layer promises."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.contract.case import all_cases
from tests.helpers import noisy, photo, rand

CASES = all_cases()
every_layer = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
WEIGHTED = {name: case for name, case in CASES.items() if case.weighted}
every_weighted_layer = pytest.mark.parametrize("case", WEIGHTED.values(), ids=WEIGHTED)


def batch(case, size=None, channels=None):
    shape = size or case.size
    images = [photo(*shape, name, channels or case.channels[0]) for name in ("astronaut", "coffee")]
    return noisy(torch.cat(images), 0.02).clamp(0.01, 0.99)


def run(layer, case, y):
    with torch.no_grad():
        return layer(*case.arguments(y))


def same(case, actual, expected):
    assert_close(actual, expected, atol=case.atol, rtol=0)


def each_tensor(function, arguments):
    return [function(a) if isinstance(a, torch.Tensor) and a.ndim >= 4 else a for a in arguments]


def gradients(layer, case, y):
    """The output, and the gradient of every floating-point argument that should have one."""
    arguments, leaves = list(case.arguments(y)), []
    for i, value in enumerate(arguments):
        if torch.is_tensor(value) and value.is_floating_point():
            arguments[i] = value.clone().requires_grad_(i not in case.constant_arguments)
            leaves += [arguments[i]] * arguments[i].requires_grad
    output = layer(*arguments)
    loss = (output * rand(*output.shape, dtype=output.dtype)).sum()
    return output.detach(), torch.autograd.grad(loss, leaves)


def test_every_exported_layer_has_a_case():
    exported = [getattr(tr, name) for name in tr.__all__]
    layers = {x for x in exported if isinstance(x, type) and issubclass(x, torch.nn.Module)}
    covered = {type(case.build()) for case in CASES.values()}
    assert layers - covered == {tr.Layer}


@every_layer
def test_shapes_and_layouts(case):
    layer = case.build()
    for channels in case.channels:
        y = batch(case, channels=channels)
        expected = run(layer, case, y)
        assert (len(expected), *expected.shape[-2:]) == (2, *case.size)
        with torch.no_grad():
            strided = each_tensor(lambda a: a.mT.contiguous().mT, case.arguments(y))
            same(case, layer(*strided), expected)
            same(case, layer(*each_tensor(lambda a: a[1], case.arguments(y))), expected[1])


@every_layer
def test_estimate_holds_the_forward_result(case):
    layer, y = case.build(), batch(case)[:1]
    if not hasattr(layer, "estimate"):
        pytest.skip("nothing more to see")
    with torch.no_grad():
        same(case, layer.estimate(*case.arguments(y)).image, run(layer, case, y))


@every_layer
def test_precisions(case):
    layer, y = case.build(), batch(case)[:1]
    expected = run(layer, case, y)
    for dtype in (torch.float64, torch.float16, torch.bfloat16):
        result = run(layer, case, y.to(dtype))
        assert result.dtype == (dtype if expected.is_floating_point() else expected.dtype)
        assert (result.float() - expected).abs().mean() < 0.03
    with torch.autocast("cpu", dtype=torch.bfloat16):
        result = run(layer, case, y)
    assert result.dtype == expected.dtype
    assert (result.float() - expected).abs().mean() < 0.01


@every_layer
def test_wrong_input_says_what_to_pass(case):
    layer = case.build()
    first, *rest = case.arguments(batch(case))
    with pytest.raises(TypeError, match="floating-point"):
        layer((first * 255).to(torch.uint8), *rest)
    with pytest.raises(TypeError, match="torch.from_numpy"):
        layer(first.numpy(), *rest)
    with pytest.raises(ValueError, match="shape"):
        layer(first.flatten(0, -2), *rest)


@every_layer
@pytest.mark.parametrize("size", [(1, 1), (1, 13), (13, 1), (2, 3), (17, 19)], ids=str)
def test_any_size(case, size):
    layer, y = case.build(), batch(case, size)[:1]
    if min(size) < case.min_size:
        with pytest.raises(ValueError, match=str(case.min_size)):
            run(layer, case, y)
    else:
        result = run(layer, case, y)
        assert result.shape[-2:] == size
        assert result.isfinite().all()


@every_layer
def test_no_side_effects(case):
    layer, arguments = case.build(), case.arguments(batch(case))
    before, state = copy.deepcopy(arguments), torch.get_rng_state()
    with torch.no_grad():
        first = layer(*arguments)
        run(layer, case, 1 - batch(case)[:1])
        same(case, layer(*arguments), first)
    assert torch.equal(state, torch.get_rng_state())
    for now, then in zip(arguments, before, strict=True):
        assert torch.equal(now, then) if torch.is_tensor(now) else now == then


@every_layer
def test_finite_on_degenerate_images(case):
    y = batch(case)[:1]
    y = torch.cat([0 * y, 0 * y + 1, 0 * y + 0.5, (y > 0.5).float()])
    layer = case.build()
    assert run(layer, case, y).isfinite().all()
    if case.differentiable:
        output, grads = gradients(layer, case, y)
        assert output.isfinite().all()
        assert all(grad.isfinite().all() for grad in grads)


@every_layer
def test_gradients_reach_every_input_even_after_inference_mode(case):
    layer, y = case.build(), batch(case)[:1]
    with torch.inference_mode():
        expected = layer(*case.arguments(y))
    if not case.differentiable:
        return same(case, run(layer, case, y), expected)
    output, grads = gradients(layer, case, y)
    assert (output - expected).abs().mean() < 10 * case.atol
    for grad in grads:
        assert grad.isfinite().all()
        assert grad.abs().sum() > 0
    return None


@every_layer
def test_the_left_edge_does_not_reach_the_right(case):
    if not case.local:
        pytest.skip("estimates from the whole image reach every pixel")
    layer = case.weighted(case.weight) if case.weighted else case.build()
    y = batch(case, (case.size[0], 96))[:1]
    changed = y.clone()
    changed[..., :2] = 1 - changed[..., :2]
    effect = (run(layer, case, changed) - run(layer, case, y)).abs().float()
    assert effect[..., -3:].mean() <= max(
        0.02 * effect[..., :3].mean(), 2 * effect[..., 45:70].mean()
    )


@every_layer
def test_a_nan_stays_in_its_image(case):
    layer, y = case.build(), batch(case)
    expected = run(layer, case, y[1:])
    y[0, :, 3, 4] = torch.nan
    same(case, run(layer, case, y)[1:], expected)


@every_weighted_layer
def test_weights(case):
    y = batch(case)
    arguments = case.arguments(y)
    for bad in (-0.1, float("nan"), torch.tensor([0.1, -0.1])):
        with pytest.raises(ValueError, match="weight"):
            case.weighted(bad)
        with pytest.raises(ValueError, match="weight"):
            case.weighted(case.weight)(*arguments, weight=bad)
    layer = case.weighted(case.weight)
    with torch.no_grad():
        expected = layer(*arguments)
        other = case.weighted(3 * case.weight)
        same(case, other(*arguments, weight=torch.full_like(y[:, :1], case.weight)), expected)
        mixed = other(*arguments, weight=torch.tensor([case.weight, 3 * case.weight]))
        same(case, mixed, torch.stack([expected[0], other(*arguments)[1]]))
        unregularised = layer(*arguments, weight=0.0)
    assert unregularised.isfinite().all()
    if case.identity_at_zero:
        same(case, unregularised, arguments[0])


@every_weighted_layer
def test_gradients_reach_the_weight(case):
    y = batch(case)[:1]
    layer = case.weighted(case.weight, learnable=True)
    layer(*case.arguments(y)).square().sum().backward()
    assert any(p.grad is not None and p.grad.abs().sum() > 0 for p in layer.parameters())
    weight = torch.full_like(y[:, :1], case.weight).requires_grad_()
    layer(*case.arguments(y), weight=weight).square().sum().backward()
    assert weight.grad.isfinite().all()
    assert weight.grad.abs().sum() > 0


@every_layer
def test_copies_and_threads(case):
    layer, y = case.build(), batch(case)[:1]
    expected = run(layer, case, y)
    reloaded = case.build()
    reloaded.load_state_dict(layer.state_dict())
    copies = [copy.deepcopy(layer).double().float(), pickle.loads(pickle.dumps(layer)), reloaded]
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(lambda each: run(each, case, y), [layer, layer, *copies]):
            same(case, result, expected)


@every_layer
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_worker_after_use_in_the_parent(case):
    layer, y = case.build(), batch(case)[:1]
    expected = run(layer, case, y)
    loader = torch.utils.data.DataLoader(
        [y],
        batch_size=None,
        num_workers=1,
        multiprocessing_context="fork",
        collate_fn=lambda image: run(layer, case, image),
        timeout=60,
    )
    same(case, next(iter(loader)), expected)
