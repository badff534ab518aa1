import pytest
import torch
from scipy.optimize import minimize_scalar
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import dense, photo, rand
from torchrestore.metrics import psnr
from torchrestore.operators import Gradient, Laplacian
from torchrestore.tasks.separate import flow, sparse_layers
from torchrestore.tasks.separate.smoothness import offset_into_bounds
from torchrestore.tasks.separate.synthetic import five_views, kept_and_leaked, two_layers


def mixture(sigma, size=(160, 200)):
    return two_layers(photo(*size, "motorcycle")[0], photo(*size, "coffee")[0], sigma)


def test_each_step_solves_the_normal_equations():
    y, weight, anchor = 0.4 + 0.2 * rand(1, 1, 6, 7), 0.002, 0.01
    d, laplacian = dense(Gradient(), (1, 6, 7)), dense(Laplacian(), (1, 6, 7))
    data, x = laplacian.T @ laplacian + anchor * torch.eye(42), y.flatten()
    for threshold in (0.1, 0.05):
        field, penalty = (d @ x).reshape(2, -1), 2 * weight / threshold**2
        edges = (field * (field.norm(dim=0) > threshold)).flatten()
        x = torch.linalg.solve(data + penalty * d.T @ d, data @ y.flatten() + penalty * d.T @ edges)
    layer = tr.SuppressReflection(weight, anchor=anchor, thresholds=(0.1, 0.05), iterations=2)
    assert_close(layer(y).flatten(), x)


def test_the_offset_minimises_the_violation_of_the_bounds():
    x, upper = 1.5 * rand(1, 1, 20, 20), 0.5 + rand(1, 1, 20, 20, seed=1)
    lower = torch.zeros_like(x)
    best = minimize_scalar(lambda t: (x + t - (x + t).clamp(lower, upper)).square().sum().item())
    assert offset_into_bounds(x, lower, upper, (2, 3)).item() == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("offset", ["channel", "shared", "balanced"])
def test_gradients_stay_small_where_pixels_lie_on_their_bounds(offset):
    y = torch.full((3, 20, 20), 0.5, requires_grad=True)
    tr.RelativeSmoothness(offset=offset)(y).sum().backward()
    assert y.grad.abs().max() < 10


@pytest.mark.parametrize(
    ("kind", "sigma"), [(tr.SuppressReflection, 2), (tr.SeparateReflection, 5)]
)
def test_the_scene_is_kept_and_the_reflection_is_not(kind, sigma):
    scene, reflection = mixture(float(sigma))
    result = kind().estimate(scene + reflection)
    kept, leaked = kept_and_leaked(result.image, scene, reflection)
    assert kept > 0.9
    assert leaked < 0.6
    assert_close(result.image + result.reflection, scene + reflection)


@pytest.mark.parametrize("kind", [tr.SuppressReflection, tr.SeparateReflection])
def test_a_soft_photograph_is_treated_more_gently(kind):
    soft = mixture(2.0)[1] * 3
    assert psnr(kind()(soft), soft) > psnr(kind(0.001)(soft), soft) + 1


def test_the_mean_does_not_drift_at_large_penalties():
    y = 0.2 + 0.6 * photo(48, 48)
    x = tr.SuppressReflection(0.002, anchor=0, thresholds=(1, 2e-4), iterations=25)(y)
    assert_close(x.mean((2, 3)), y.mean((2, 3)), atol=2e-3, rtol=0)


def test_bounds_hold_and_colours_balance():
    y = photo(48, 48, "coffee")
    x = tr.RelativeSmoothness()(y, lower=0.5 * y, upper=0.8)
    assert ((x >= 0.5 * y) & (x <= 0.8)).all()
    means = tr.RelativeSmoothness(offset="balanced")(y, lower=-9.0, upper=9.0).mean((2, 3))
    assert means.max() - means.min() < 1e-5


def test_a_mask_assigns_a_region_to_a_layer():
    rows = torch.arange(64.0) - 32
    y = 0.3 + 0.3 * torch.exp(-(rows[:, None] ** 2 + rows**2) / 60)[None]
    region, layer = y[0] > 0.301, tr.SeparateReflection()

    def height(x):
        return (x[0, 32, 32] - x[0, 32, 18]).item()

    assert height(layer(y)) < 0.6 * height(y)
    assert height(layer(y, mask=region)) > 0.95 * height(y)
    square = 0.3 + 0.3 * region[None]
    assert layer(square, mask=-torch.ones(64, 64)).std() < 0.8 * layer(square).std()


def test_tiles_share_one_shift():
    y = sum(mixture(5.0, (96, 480)))
    layer = tr.SeparateReflection()
    assert (tr.Tiled(layer, 256, 96)(y) - layer(y)).abs().mean() < 0.01


@pytest.mark.parametrize("method", ["chromaticity", "retinex", "li"])
def test_painted_squares_under_smooth_light(method):
    paint = (0.1 + 0.8 * rand(3, 4, 4).float()).repeat_interleave(16, 1).repeat_interleave(16, 2)
    light = 0.3 + 0.7 * torch.linspace(0, 3, 64).sin().expand(1, 64, 64)
    reflectance, shading = tr.IntrinsicImage(method=method).estimate(paint * light)
    assert_close(reflectance * shading, paint * light)
    assert reflectance.max() <= 1
    assert (reflectance / paint).log().std((1, 2)).max() < 0.6 * light.log().std()


def test_intrinsic_masks_and_exposure():
    y = torch.full((3, 24, 24), 0.8)
    y[..., 12:] = 0.5  # grey paint or a shadow: only the user knows
    layer = tr.IntrinsicImage()
    assert layer(y).std() < 0.05
    assert layer.estimate(y, mask=torch.ones(24, 24)).shading.std() < 0.01
    x = photo(32, 32)
    assert_close(layer(x / 8), layer(x))


def test_alignment_follows_two_depths_through_a_reflection():
    far, near = photo(120, 160, "motorcycle"), photo(120, 160, "astronaut")
    reflection = mixture(2.0, (120, 160))[1]
    views = []
    for step in (0, 1):
        view = far.roll((2 * step, -3 * step), (2, 3))
        view[..., 35:85, 50 + 6 * step : 110 + 6 * step] = near[..., 35:85, 50:110]
        views.append(0.7 * view + reflection.roll(15 * step, 1))
    found, _ = flow.align(torch.cat(views))
    for region, truth in ((found[0, :, 45:75, 60:100], (6, 0)), (found[0, :, 10:28], (-3, 2))):
        assert (region - torch.tensor(truth)[:, None, None]).norm(dim=0).median() < 0.3


def test_edges_are_labelled_by_how_many_views_show_them():
    views = torch.zeros(5, 1, 4, 9)
    views[..., 3:] += 0.3
    views[2, ..., 7:] += 0.2
    shared, reflected = sparse_layers.label_edges(Gradient()(views))
    assert shared[:, 0, 0].nonzero().tolist() == [[i, 2] for i in range(5)]
    assert reflected[:, 0, 0].nonzero().tolist() == [[2, 6]]


def test_irls_rebuilds_a_reflection_that_one_view_has():
    scene, patch = 0.5 * photo(24, 24), torch.zeros(5, 3, 24, 24)
    patch[1, :, 6:14, 8:16] = 0.3
    layers = sparse_layers.reflections(scene + patch, torch.ones(1, 1, 1, 1), 3)
    error = layers - patch
    assert (error - error.mean((2, 3), keepdim=True)).abs().mean() < 0.005


def test_five_views_gain_3_db():
    scene, reflection = mixture(1.0, (80, 100))
    views = five_views(scene, reflection)
    assert psnr(tr.MultiViewReflection()(views), scene) > psnr(views[0], scene) + 3


@pytest.mark.parametrize("side", [640, 24])
def test_a_given_flow_is_followed(side):
    scene = 0.7 * photo(40, 48)[0]
    views = torch.stack([scene.roll((i, 2 * i), (1, 2)) for i in range(3)])
    views[0, :, 10:22, 10:22] += 0.25
    given = torch.tensor([[2.0 * i, i] for i in range(3)])[..., None, None].expand(3, 2, 40, 48)
    layer = tr.MultiViewReflection(working_side=side)
    assert psnr(layer(views, given), scene) > psnr(views[0], scene) + 6
    assert_close(layer(views, given[1:]), layer(views, given))


def test_errors_name_the_cause():
    y = photo(16, 16)
    views = y.expand(3, -1, -1, -1)
    for call, words in (
        (lambda: tr.MultiViewReflection()(y), "at least 2 views"),
        (lambda: tr.MultiViewReflection()(views, torch.zeros(3, 16, 16, 2)), "flow must have"),
        (lambda: tr.SeparateReflection()(y, mask=torch.ones(8, 8)), "same size"),
        (lambda: tr.SeparateReflection()(y, mask=255 * torch.ones(16, 16)), "mask must lie"),
        (lambda: tr.RelativeSmoothness()(y, lower=torch.ones(8, 8)), "lower"),
        (lambda: tr.RelativeSmoothness(thresholds=(0.01, 0.1)), "thresholds"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
