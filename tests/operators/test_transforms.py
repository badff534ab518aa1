"""The kernels' own FFT, against SciPy's transforms and PyTorch's."""

import numpy as np
import pytest
import scipy.fft
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import rand
from torchrestore._kernels import cosine, runtime
from torchrestore.operators import fourier_filter, solve_screened_poisson
from torchrestore.operators.fourier_filter import FourierFilter


@pytest.fixture(autouse=True)
def small_work(monkeypatch):
    monkeypatch.setattr(fourier_filter, "_WORTH", 0)
    monkeypatch.setattr(runtime, "_MIN_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("height", [31, 32, 45, 97])
def test_the_cosine_transform_of_every_length_is_scipys(dtype, height):
    generator, tolerance = np.random.default_rng(height), 30 * np.finfo(dtype).eps
    for width in [*range(14, 70), 128, 211, 321, 500]:
        x = generator.random((1 + width % 3, height, width), dtype)
        result = np.empty_like(x)
        cosine.transform(x, result, inverse=False)
        np.testing.assert_allclose(result, scipy.fft.dct(x), atol=width * tolerance, rtol=0)
        cosine.transform(result, result, inverse=True)
        np.testing.assert_allclose(result, x, atol=tolerance, rtol=0)


@pytest.mark.parametrize("smoothness", [0, 1e-3, 1, 30, 1e6])
def test_the_screened_solve_is_exact_however_soon_its_pivots_settle(smoothness):
    rhs = rand(1, 3, 150, 40)
    with tr.plain_pytorch():
        expected = solve_screened_poisson(rhs, 0.7, smoothness)
    assert_close(solve_screened_poisson(rhs, 0.7, smoothness), expected, atol=1e-12, rtol=0)


def filtered(size, conjugate):
    def function(x, gain):
        convolve = FourierFilter(gain, size, x)
        return convolve(x, (2, 1), (1, 3, size[0] - 3, size[1] - 4), conjugate)

    return function


def operands(size, shared, real):
    gain = torch.view_as_complex(rand(*shared, size[0], size[1] // 2 + 1, 2) - 0.5)
    x = rand(2, 3, size[0] - 2, size[1] - 5)
    return x.requires_grad_(), (gain.real.clone() if real else gain).requires_grad_()


@pytest.mark.parametrize("size", [(36, 32), (45, 21), (70, 66), (35, 30)], ids=str)
@pytest.mark.parametrize("shared", [(), (2, 1), (1, 3), (2, 3)], ids=str)
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("conjugate", [False, True])
def test_the_filter_and_its_gradients_are_pytorchs(size, shared, real, conjugate, monkeypatch):
    inputs = operands(size, shared, real)

    def with_gradients():
        result = filtered(size, conjugate)(*inputs)
        return result, *torch.autograd.grad(result.sin().sum(), inputs)

    with tr.plain_pytorch():
        expected = with_gradients()
    monkeypatch.setattr(torch.fft, "rfft2", None)  # the definition is out of reach
    assert_close(with_gradients(), expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("shape", [(3, 40, 30), (1, 3, 45, 50), (2, 1, 40, 16)], ids=str)
def test_the_filter_takes_images_of_other_shapes_than_it_was_made_for(shape):
    gain, x = rand(3, 40, 17), rand(*shape)
    expected = torch.fft.irfft2(torch.fft.rfft2(x, (40, 32)) * gain)[..., : shape[-2], : shape[-1]]
    assert_close(FourierFilter(gain, (40, 32), rand(1, 3, 40, 32))(x), expected)


@pytest.mark.parametrize("threads", [2, 4, 5, 7])
def test_the_filter_rounds_alike_on_any_number_of_threads(threads, monkeypatch):
    x = rand(1, 3, 70, 40)
    convolve, results = FourierFilter(rand(72, 21), (72, 40), x), []
    for count in (1, threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        results.append(convolve(x))
    assert torch.equal(*results)


@pytest.mark.parametrize("learnt", [False, True])
def test_the_filters_derivatives_match_finite_differences(learnt):
    x, gain = operands((36, 24), (), False)
    inputs, function = (x, gain.detach().requires_grad_(learnt)), filtered((36, 24), False)
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
