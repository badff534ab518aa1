import itertools
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import dense, photo, rand, randn
from torchrestore.cli import main
from torchrestore.learned import GradientDictionary
from torchrestore.learned.gradient_dictionary import cut, paste
from torchrestore.learned.grid_labels import min_marginals
from torchrestore.metrics import psnr
from torchrestore.operators import Gradient, jpeg
from torchrestore.tasks.jpeg.blocking import oriented_histograms

RECIPE = Path(__file__).parents[2] / "training" / "deblock-dictionary.yaml"
TRUTH = photo(250, 370, "motorcycle")[..., 60:156, 100:228]
DARK = jpeg.compress(TRUTH**2, 50)


@pytest.fixture(scope="module")
def layer():
    photographs = [photo(192, 192, name)[0] for name in ("astronaut", "coffee", "cat")]
    built = tr.DictionaryDeblock(lambda x: x.sqrt(), 50, photographs=photographs, size=192)
    return built.requires_grad_(False)


def blockiness(x):
    return sum(v.diff()[..., 7::8].abs().mean() / v.diff().abs().mean() for v in (x, x.mT))


@pytest.mark.parametrize("shape", [(1, 4), (4, 1)])
def test_belief_propagation_is_exact_on_a_chain(shape):
    costs, pairs = rand(4, 3), rand(3, 3, 3, seed=1)
    least = torch.full((4, 3), torch.inf).double()
    for labels in itertools.product(range(3), repeat=4):
        energy = costs[range(4), labels].sum() + pairs[range(3), labels[:-1], labels[1:]].sum()
        least[range(4), labels] = least[range(4), labels].clamp(max=energy)
    across = pairs[None] if shape[0] == 1 else pairs.new_zeros(4, 0, 3, 3)
    down = pairs[:, None] if shape[1] == 1 else pairs.new_zeros(0, 4, 3, 3)
    found = min_marginals(costs.reshape(*shape, 3), across, down).reshape(4, 3)
    assert_close(found - found[:, :1], least - least[:, :1])


def test_patches_are_centred_on_borders_and_paste_back():
    field = rand(16, 24)
    assert_close(cut(field)[0, 2, :, 4], field[:9, 15])
    assert_close(paste(cut(field)), field)


def test_the_random_field_makes_overlaps_agree(layer):
    """With the overlap costs, the chosen patches differ less where they meet."""
    known, field = layer.dictionary, DARK.sqrt()[0, 1].diff(append=DARK[0, 1, :, -1:].sqrt())
    patches = cut(field)
    query, scale = known._describe(0, patches.flatten(0, 1))
    distance, nearest = known._nearest(0, query, 20)
    assert_close(
        distance, torch.cdist(query, known.keys[0]).sort(1).values[:, :20], atol=0.02, rtol=0
    )
    costs = distance.unflatten(0, patches.shape[:2])
    beliefs = min_marginals(
        costs, *known._overlap_costs(known.corrections[0], nearest, scale, patches.shape[:2])
    )

    def disagreement(scores):
        entries = nearest.gather(1, scores.argmin(2).reshape(-1, 1))[:, 0]
        chosen = (scale * known.corrections[0, entries]).reshape(patches.shape)
        across = chosen[:, :-1, :, -1] - chosen[:, 1:, :, 0]
        return across.norm(dim=-1).sum(), (chosen[:-1, :, -1] - chosen[1:, :, 0]).norm(dim=-1).sum()

    for joint, alone in zip(disagreement(beliefs), disagreement(costs), strict=True):
        assert joint < 0.98 * alone


def test_histograms_peak_at_the_gradients_direction():
    rows, columns = torch.meshgrid(torch.arange(24.0), torch.arange(24.0), indexing="ij")
    for index in (0, 2, 7):
        angle = torch.tensor(index * torch.pi / 9)
        ramp = -0.02 * (columns * angle.cos() + rows * angle.sin())
        assert oriented_histograms(ramp[None, None])[0, index, 12, 12] > 0.98


def test_the_mask_spares_texture(layer):
    rows, columns = torch.meshgrid(torch.arange(64.0), torch.arange(128.0), indexing="ij")
    scene = 0.1 + columns / 1500 + 0.06 * (columns >= 64) * torch.sin((rows + columns) / 1.5)
    mask = layer.estimate(jpeg.compress(scene[None], 50)).mask
    assert mask[..., 8:-8, 80:-8].mean() < 0.3 < 0.9 < mask[..., :48].mean()


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize("shipped", [False, True])
def test_it_removes_blocks_and_loses_nothing(layer, shipped, grey):
    truth = TRUTH.mean(1, keepdim=True) if grey else TRUTH
    y = jpeg.compress(truth**2, 50)
    result = (tr.pretrained("deblock-dictionary") if shipped else layer)(y)
    assert psnr(result, truth) > psnr(y.sqrt(), truth)
    assert blockiness(result) - blockiness(truth) < 0.6 * (blockiness(y.sqrt()) - blockiness(truth))


def test_the_reconstruction_matches_a_dense_solve(layer):
    y, weight = DARK[:, :1, :16, :16].double(), 1 + 5 * rand(1, 1, 16, 16)
    result, mask = layer.estimate(y, weight=weight)
    boosted, matrix = y.clamp(min=1e-10).sqrt(), dense(Gradient(), (1, 16, 16))
    wanted = Gradient()(boosted) + mask * layer._gradient_change(boosted[0])
    weighted = matrix.T * weight.flatten().repeat(2)
    rhs = boosted.flatten() + weighted @ wanted.flatten()
    exact = torch.linalg.solve(torch.eye(256) + weighted @ matrix, rhs)
    assert_close(result.flatten(), exact, atol=1e-5, rtol=0)


def test_crops_and_tiles_keep_the_grid(layer):
    y = DARK[..., 3:, 5:]
    whole, part = layer(DARK)[..., 3:, 5:], layer(y)
    assert (part - whole).abs().mean() < 0.3 * (layer(y, grid=(0, 0)) - whole).abs().mean()
    assert (tr.Tiled(layer, 96, 48)(y) - part).abs().mean() < 2e-4


def test_a_saved_layer_opens_without_building(layer, tmp_path, monkeypatch):
    tr.save(layer, tmp_path / "layer.safetensors")
    monkeypatch.setattr(GradientDictionary, "build", None)
    assert (tr.load(tmp_path / "layer.safetensors")(DARK) - layer(DARK)).abs().mean() < 1e-4


def test_unusable_photographs_are_named(tmp_path):
    with pytest.raises(ValueError, match="no photographs"):
        tr.DictionaryDeblock(0.5, 50, photographs=tmp_path)
    tr.io.write_image(tmp_path / "icon.png", rand(3, 9, 9))
    with pytest.raises(ValueError, match="icon.png.*32x32"):
        tr.DictionaryDeblock(0.5, 50, photographs=tmp_path)
    with pytest.raises(ValueError, match="not finite"):
        tr.DictionaryDeblock(lambda x: (x - 1).log(), 50, photographs=[randn(3, 40, 40)])


def test_the_recipe_builds_and_refines_on_own_pairs(tmp_path):
    for name in ("astronaut", "coffee", "cat"):
        dark = photo(128, 128, name)[0] ** 2
        tr.io.write_image(tmp_path / "clean" / f"{name}.png", dark)
        tr.io.write_image(tmp_path / "saved" / f"{name}.png", jpeg.compress(dark, 50))
    folders = ["--inputs", str(tmp_path / "saved"), "--targets", str(tmp_path / "clean")]
    small = ["--model.network.dictionary.size", "48", "--data.batch_size", "1", "--quiet"]
    models = []
    for steps in ("1", "4"):
        output = tmp_path / f"{steps}.safetensors"
        command = ["train", str(RECIPE), *folders, "--steps", steps, "-o", str(output), *small]
        assert not main(command)
        models.append(tr.load(output))
    first, second = (model.dictionary for model in models)
    assert torch.equal(first.keys, second.keys)
    assert not torch.equal(first.corrections, second.corrections)
    assert psnr(models[1](DARK), TRUTH) > psnr(DARK.sqrt(), TRUTH)


def test_the_source_replaces_patches_which_removes_blocks_and_some_detail(layer):
    source = tr.DictionaryDeblock(0.5, 50, dictionary=layer.dictionary, method="source")(DARK)
    assert blockiness(source) < blockiness(DARK.sqrt())
    assert psnr(DARK.sqrt(), TRUTH) - 5 < psnr(source, TRUTH) < psnr(layer(DARK), TRUTH)
