import numpy as np
import pytest
import torch
from kornia.color import rgb_to_hsv
from scipy import optimize
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import dense, photo, rand, randn
from torchrestore.operators import Gradient
from torchrestore.tasks.edit.color_model import fit_colors
from torchrestore.tasks.edit.color_solve import color_aware_change

D = Gradient()


def dense_minimum(y, field, data_weight, weight, free=None):
    """The quadratic problem for one channel, by least squares over the free pixels."""
    matrix, values = dense(D, y.shape[1:]), y.flatten()
    free = torch.ones_like(values, dtype=torch.bool) if free is None else free.flatten()
    edges = (weight * torch.ones_like(field)).flatten().sqrt()
    anchors = torch.diag((data_weight * torch.ones_like(y)).flatten().sqrt())
    system = torch.cat([edges[:, None] * matrix, anchors])[:, free]
    side = torch.cat([edges * (field.flatten() - matrix @ values), 0 * values])
    result = values.clone()
    result[free] += torch.linalg.pinv(system) @ side
    return result.view_as(y)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", ["numbers", "no data", "maps"])
def test_quadratic_reconstruction_is_the_dense_minimum(kind, masked):
    y, field = rand(1, 1, 7, 9), randn(1, 1, 2, 7, 9)
    mask = rand(1, 1, 7, 9, seed=3) > 0.3 if masked else None
    weight, anchor, trust = 3.0, 0.5 * (kind != "no data"), None
    edges = weight
    if kind == "maps":
        weight, anchor, trust = 1 + rand(1, 1, 7, 9, seed=1), rand(1, 1, 7, 9, seed=2), field.abs()
        edges = weight[:, :, None] * trust
    x = tr.GradientReconstruct()(
        y, field, mask, weight=weight, data_weight=anchor, confidence=trust
    )
    assert_close(x, dense_minimum(y, field, anchor, edges, mask), atol=1e-4, rtol=0)


@pytest.mark.parametrize("options", [{}, {"confidence": torch.ones(1, 1, 2, 5, 6)}])
def test_l1_reconstruction_reaches_the_dual_optimum(options):
    y, field = rand(1, 1, 5, 6), 0.3 * randn(1, 1, 2, 5, 6)
    matrix, target = dense(D, (1, 5, 6)).numpy(), (D(y) - field).flatten().numpy()
    dual = optimize.minimize(
        lambda p: (0.5 * np.sum((matrix.T @ p) ** 2) - p @ target, matrix @ matrix.T @ p - target),
        np.zeros(60),
        jac=True,
        bounds=[(-0.1, 0.1)] * 60,
        tol=1e-14,
    )
    x = tr.GradientReconstruct(0.1, alpha=1, iterations=60)(y, field, **options)
    assert_close(x, y - torch.from_numpy(matrix.T @ dual.x).view_as(y), atol=0.01, rtol=0)


@pytest.mark.parametrize("alpha", [1, 2 / 3])
def test_a_sparse_norm_ignores_a_wrong_gradient_that_least_squares_spreads(alpha):
    y = photo(24, 24)
    field = D(y)
    field[..., 0, 12, 12] += 1
    assert (tr.GradientReconstruct()(y, field) - y).abs().max() > 0.2
    assert (tr.GradientReconstruct(1.0, alpha=alpha)(y, field) - y).abs().max() < 0.01


def test_bad_settings_and_fields_are_named():
    y = photo(8, 8)
    with pytest.raises(ValueError, match="alpha must be 2"):
        tr.GradientReconstruct(alpha=1.5)
    with pytest.raises(ValueError, match="field must have shape"):
        tr.GradientReconstruct()(y, y)
    with pytest.raises(ValueError, match="mask must be the same size as source"):
        tr.PoissonClone()(y, y, torch.ones(4, 4))
    with pytest.raises(TypeError, match="offset"):
        tr.PoissonClone()(y, y, torch.ones(8, 8), offset=(0.5, 1))


def region(*window):
    mask = torch.zeros(11, 14, dtype=torch.bool)
    mask[window] = True
    return mask


MASKS = {
    "empty": region(slice(0)),
    "full": region(slice(None)),
    "one row": region(5, slice(2, 9)),
    "one pixel": region(5, 5),
    "corner": region(slice(6), slice(7)),
    "all but a pixel": ~region(0, 3),
    "speckled": rand(11, 14) > 0.3,
}


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
@pytest.mark.parametrize("method", ["plain", "mixed"])
def test_cloning_is_the_dense_solution(mask, method):
    target, source = rand(1, 1, 11, 14, seed=1), rand(1, 1, 11, 14, seed=2)
    field = D(source)
    if method == "mixed":
        field = torch.where(field.abs() > D(target).abs(), field, D(target))
    expected = dense_minimum(target, field, 0.0, 1.0, mask) if mask.any() else target
    layer = tr.PoissonClone(method=method)
    assert_close(layer(target, source, mask), expected)
    assert_close(layer(target.float(), source, mask), expected.float(), atol=3e-4, rtol=0)
    with tr.plain_pytorch():
        assert_close(layer(target, source, mask), expected, atol=1e-4, rtol=0)
    assert_close(layer(target, target + 0.3, mask), target)


def test_the_multigrid_agrees_with_the_laplacian_solver_on_a_large_region():
    target, source = photo(150, 211, "coffee"), photo(150, 211)
    mask = torch.hypot(torch.arange(211.0) - 60, torch.arange(150.0)[:, None] - 70) < 100
    mask[40, 30:120] = False
    with tr.plain_pytorch():
        expected = tr.PoissonClone()(target, source, mask)
    assert_close(tr.PoissonClone()(target, source, mask), expected, atol=3e-4, rtol=0)


@pytest.mark.parametrize("offset", [(3, 4), (-2, -3), (8, 10), (40, 0), (0, -40)])
def test_an_offset_moves_the_source_and_drops_what_falls_outside(offset):
    target, source = rand(1, 3, 11, 14), rand(1, 3, 6, 7, seed=1)
    mask = torch.zeros(1, 1, 6, 7, dtype=torch.float64)
    mask[..., 1:-1, 1:-1] = 1
    moved = [
        torch.nn.functional.pad(x, (0, 60, 0, 60)).roll(offset, (2, 3)) for x in (source, mask)
    ]
    expected = tr.PoissonClone()(target, *[x[..., :11, :14] for x in moved])
    assert_close(tr.PoissonClone()(target, source, mask, offset=offset), expected)


def test_a_brightened_crop_under_a_full_mask_changes_nothing():
    y = photo(20, 20)
    assert_close(tr.PoissonClone()(y, y[..., 4:9, 6:15] + 0.2, torch.ones(5, 9), offset=(4, 6)), y)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: tr.PoissonClone()(a, b, rand(4, 5) > 0.3),
        lambda a, b: tr.ToneMap()(a * b),
        tr.DayNightFusion(threshold=0.2),
        tr.GradientTransfer(2.0, distributions=1, gaussians=2, rounds=2, tol=1e-11),
    ],
    ids=["clone", "tone map", "fusion", "transfer"],
)
def test_gradients_match_finite_differences(function):
    inputs = [rand(1, 3, 4, 5, seed=seed).requires_grad_() for seed in (1, 2)]
    assert gradcheck(function, inputs, fast_mode=True)


def test_tone_mapping_shows_texture_on_both_sides_of_a_huge_step_in_any_unit():
    texture = photo(96, 128, "gravel") ** 2.2
    radiance = texture * 10 ** (4 * torch.sigmoid(torch.linspace(-30, 30, 128)))
    x, curve = tr.ToneMap(0.8)(radiance), tr.ToneMap(1.0)(radiance)

    def weaker_side(image):
        return min(D(half).abs().mean() for half in (image[..., :50], image[..., 78:]))

    assert (tr.ToneMap()(radiance) == 1).float().mean() < 0.011
    assert weaker_side(x) > 2 * weaker_side(curve)
    assert_close(tr.ToneMap(0.8)(radiance * 1e-6), x, atol=1e-3, rtol=0)


def test_zeros_stay_black_and_hardly_change_the_rest():
    radiance = photo(96, 96, "coffee") ** 3
    holed = radiance.clone()
    holed[..., :20, :20] = 0
    x = tr.ToneMap()(holed)
    assert x[..., :20, :20].max() == 0
    assert (x - tr.ToneMap()(radiance))[..., 40:, 40:].abs().mean() < 0.04


def test_fusion_takes_lit_edges_from_the_night_and_the_rest_from_the_day():
    day = photo(64, 96, "coffee")
    night = 0.05 * day
    night[..., 20:30, 10:24] += 0.6
    x, importance = tr.DayNightFusion().estimate(night, day)
    assert importance[..., 50:].max() < 0.01
    assert (x[..., 22:28, 10] - x[..., 22:28, 9]).min() > 0.5
    assert (D(x) - D(day))[..., 50:].abs().max() < 0.01


def test_the_mahalanobis_solve_is_the_dense_one_and_reassignment_lowers_its_cost():
    field, weight = randn(1, 3, 2, 4, 5), 1 + rand(1, 1, 2, 4, 5)
    roots = randn(4, 3, 3, seed=1)
    precisions, labels = roots @ roots.mT + torch.eye(3), (4 * rand(4, 5)).long()
    matrix, edges = dense(D, (3, 4, 5)), weight.expand_as(field).flatten()
    blocks = torch.einsum("pab,pq->apbq", precisions[labels.flatten()], torch.eye(20).double())
    system = blocks.reshape(60, 60) + matrix.T @ (edges[:, None] * matrix)
    expected = torch.linalg.solve(system, matrix.T @ (edges * field.flatten()))
    once, often = (
        color_aware_change(field, weight, precisions, labels, gaussians=2, rounds=rounds, tol=1e-9)
        for rounds in (1, 5)
    )
    assert_close(once.flatten(), expected)

    def cost(d):
        strain = torch.einsum("ap,kab,bp->pk", d[0].flatten(1), precisions, d[0].flatten(1))
        own = strain.view(20, 2, 2)[torch.arange(20), labels.flatten() // 2]
        return own.amin(1).sum() + (weight * (D(d) - field).square()).sum()

    assert cost(often) < cost(once)


def test_each_objects_gaussians_lie_along_its_colour_line():
    colors = torch.tensor([[0.9, 0.2, 0.1], [0.1, 0.3, 0.9]])
    shade = 0.6 + 0.3 * rand(1, 40, 40, dtype=torch.float32)
    model = fit_colors(colors.T.repeat_interleave(20, 1)[:, None] * shade, 2, 2)
    for color, half in zip(colors, model.labels.chunk(2, 1), strict=True):
        assert len((half // 2).unique()) == 1
        axes = torch.linalg.eigh(model.covariances[half.unique()]).eigenvectors[..., -1]
        assert (axes @ color / color.norm()).abs().min() > 0.99


def test_color_aware_boosting_shifts_hues_less_at_an_equal_gradient_error():
    y = photo(96, 96)
    hue, saturation, _ = rgb_to_hsv(y).unbind(1)

    def scores(**options):
        x = tr.GradientBoost(**options)(y)
        turn = (rgb_to_hsv(x.clamp(0, 1))[:, 0] - hue).cos().acos()
        return (D(x) - 2 * D(y)).norm(dim=2).mean(), turn[saturation > 0.15].mean()

    error, shift = scores()
    weight = optimize.brentq(
        lambda w: float(scores(method="per-channel", weight=w)[0] - error), 1, 40, rtol=0.01
    )
    assert shift < 0.7 * scores(method="per-channel", weight=weight)[1]


def test_the_baselines_are_the_dense_solutions_with_halo_weights():
    y, other = rand(1, 3, 5, 6), rand(1, 1, 5, 6, seed=1)
    weight = 4 * (1 + (D(y) - D(other)).abs().mean(1, keepdim=True)) ** -3
    planes = [dense_minimum(plane, D(other), 1.0, weight) for plane in y.split(1, 1)]
    expected = torch.cat(planes, 1)
    x = tr.GradientTransfer(4.0, method="per-channel", halo=3)(y, other)
    assert_close(x, expected, atol=1e-5, rtol=0)
    change = torch.einsum("c,bchw->bhw", y.new_tensor([0.299, 0.587, 0.114]), expected - y)
    x = tr.GradientTransfer(4.0, method="luminance", halo=3)(y, other)
    assert_close(x, y + change, atol=1e-5, rtol=0)


def test_saliency_favours_edges_or_detail():
    y = 0.3 + 0.02 * rand(1, 3, 64, 64, dtype=torch.float32)
    y[..., 32:] += 0.3
    edges, detail = (D(tr.SaliencySharpen(favor=f)(y))[:, :, 0].abs() for f in ("edges", "detail"))
    assert edges[..., 31].mean() > 1.3 * detail[..., 31].mean()
    assert edges[..., :16].mean() < detail[..., :16].mean()


def test_tiles_share_one_colour_model_and_a_saved_layer_keeps_its_options(tmp_path):
    y, layer = photo(64, 120), tr.SaliencySharpen(weight=3.0, gaussians=2, learnable=True)
    tr.save(layer, tmp_path / "layer.safetensors")
    with torch.no_grad():
        tiled = tr.Tiled(tr.load(tmp_path / "layer.safetensors"), 80, 32)(y)
        assert (tiled - layer(y)).abs().mean() < 3e-4


def test_a_missed_tolerance_warns():
    with pytest.warns(tr.ConvergenceWarning):
        tr.GradientBoost(weight=1.0, tol=1e-12)(photo(8, 8))
