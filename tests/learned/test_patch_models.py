import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo, rand, randn
from torchrestore.learned import BackToBackRBM, JointMixture, JointSparseCoding
from torchrestore.learned.patches import PatchModel, patch_level
from torchrestore.metrics import psnr
from torchrestore.train import corruptions


class Doubler(PatchModel):
    def predictor(self, like):
        return lambda patches: 2 * patches


@pytest.mark.parametrize(("patch", "stride"), [(8, 1), (8, 2), (6, 3), (4, 4)])
@pytest.mark.parametrize("size", [(1, 1), (7, 10), (3, 530)], ids=str)
def test_every_pixel_is_the_mean_of_its_patches(patch, stride, size):
    y = rand(2, 3, *size)
    assert_close(Doubler(patch, stride)(y), 2 * y)


def random_mixture(**options):
    mixture = JointMixture(3, patch=2, stride=1, smoothing=1e-9, min_variance=0, **options).double()
    mass, mean, root = 0.2 + rand(3), 0.1 * randn(3, 8), 0.1 * randn(3, 8, 20, seed=1)
    covariance = root @ root.mT / 4
    second = covariance + mean[:, :, None] * mean[:, None]
    moments = {"mass": mass, "first": mass[:, None] * mean, "second": mass[:, None, None] * second}
    mixture.load_state_dict(moments)
    return mixture, list(zip(mass.numpy(), mean.numpy(), covariance.numpy(), strict=True))


def conditional_means(components, y):
    return [m[4:] + c[4:, :4] @ np.linalg.solve(c[:4, :4], y - m[:4]) for _, m, c in components]


def test_the_mixtures_mean_and_map_follow_the_textbook():
    (mixture, components), (peaked, _) = random_mixture(), random_mixture(inference="map")
    density = scipy.stats.multivariate_normal.pdf
    for y in rand(5, 1, 4):
        centred = y[0].numpy() - 0.5
        changes = conditional_means(components, centred)
        shares = [mass * density(centred, m[:4], c[:4, :4]) for mass, m, c in components]
        mean = np.average(changes, 0, shares)
        np.testing.assert_allclose((mixture.predictor(y)(y) - y)[0].detach(), mean, atol=1e-6)
        heights = [
            mass * density(np.concatenate([centred, change]), m, c)
            for (mass, m, c), change in zip(components, changes, strict=True)
        ]
        peak = changes[np.argmax(heights)]
        np.testing.assert_allclose((peaked.predictor(y)(y) - y)[0].detach(), peak, atol=1e-6)


def test_sparse_codes_meet_the_lassos_optimality_conditions():
    model = JointSparseCoding(24, patch=3, stride=1, weight=0.1, iterations=2000).double()
    dictionary, rows = model.corrupt.detach(), randn(5, 9)
    code = model.encoder(dictionary)(rows)
    pull = (rows - code @ dictionary) @ dictionary.T
    assert 0 < code.count_nonzero() < code.numel() / 2
    assert pull.abs().max() < 0.1 + 1e-3
    assert_close(pull[code != 0], 0.1 * code[code != 0].sign(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("residual", [True, False])
def test_rbm_inference_finds_the_free_energys_minimum(residual):
    rbm = BackToBackRBM(6, 5, patch=2, stride=1, iterations=60, residual=residual).double()
    rbm.requires_grad_(False)
    rbm.clean_mean *= 200
    rbm.clean_covariance *= 200
    y = rand(1, 4)
    start = y if residual else patch_level(y).expand_as(y)
    best = scipy.optimize.minimize(
        lambda x: rbm.free_energy(torch.tensor(x)[None], y).item(), start[0]
    )
    np.testing.assert_allclose(rbm.predictor(y)(y)[0], best.x, atol=1e-4)
    assert np.abs(best.x - start[0].numpy()).max() > 0.01


@pytest.mark.parametrize(
    "model",
    [random_mixture()[0], JointSparseCoding(8, 2, 1, iterations=3), BackToBackRBM(4, 4, 2, 1)],
    ids=lambda model: type(model).__name__,
)
def test_gradcheck(model):
    assert torch.autograd.gradcheck(
        model.double(), rand(1, 1, 3, 4).requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize(("name", "gain"), [("snow-gmm", 4), ("snow-sparse", 4), ("snow-rbm", 4)])
@pytest.mark.parametrize("channels", [1, 3])
def test_shipped_models_remove_snow(name, gain, channels):
    clean = photo(250, 370, "motorcycle", channels)[..., 90:170, 140:220]
    y = corruptions.Snow(1.5)(clean, 1)
    with torch.no_grad():
        assert psnr(tr.pretrained(name)(y), clean) > psnr(y, clean) + gain
