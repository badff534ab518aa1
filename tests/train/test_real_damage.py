"""The corruptions that imitate glass and old prints."""

import pytest
import torch
from scipy import ndimage

import torchrestore as tr
from tests.helpers import photo, seeded
from torchrestore.train.corruptions import Cracks, Dust, OldPrint, Raindrops, Reflection

KINDS = [Reflection(), Cracks(8), Dust(20), Raindrops(0.5, 5), OldPrint([Cracks(8), Dust()])]


@pytest.mark.parametrize("corrupt", KINDS, ids=lambda each: type(each).__name__)
@pytest.mark.parametrize("shape", [(3, 48, 61), (1, 40, 33), (3, 1, 1), (1, 2, 50)])
def test_they_keep_the_shape_and_range_and_follow_their_seed(corrupt, shape):
    clean = photo(*shape[1:], channels=shape[0])[0]
    results = [corrupt(clean, seed) for seed in (0, 0, *range(1, 8))]
    assert all(y.shape == shape and y.min() >= 0 and y.max() <= 1 + 1e-6 for y in results)
    assert torch.equal(results[0], results[1])
    assert shape[1] < 10 or not torch.equal(results[0], results[2])


@pytest.mark.parametrize("strength", [0.05, 0.2])
def test_a_reflection_only_adds_light_and_as_much_as_asked(strength):
    clean = 0.6 * photo(64, 80)[0]
    for seed in range(5):
        added = Reflection(strength=strength)(clean, seed) - clean
        assert added.min() >= -0.51 / 255
        assert added.mean().item() == pytest.approx(strength, rel=0.2)


def test_a_reflection_comes_from_the_given_folder(tmp_path):
    with pytest.raises(ValueError, match="no photograph"):
        Reflection(tmp_path)(torch.zeros(3, 8, 8))
    tr.io.write_image(
        tmp_path / "red.png", torch.tensor([1.0, 0, 0])[:, None, None].expand(3, 9, 9)
    )
    red, green, _ = Reflection(tmp_path)(torch.zeros(8, 3, 16, 16)).mean((0, 2, 3))
    assert red > 1.5 * green


def test_cracks_are_long_and_no_wider_than_asked():
    for width in (2, 8):
        marks = Cracks(0.5, width, dark=0)(torch.zeros(4, 1, 200, 200), seed=0)[:, 0] > 0.15
        depth = torch.tensor([ndimage.distance_transform_edt(m).max() for m in marks.numpy()])
        assert width / 4 <= depth.median() <= width
        assert marks.sum() > 50 * depth.median() ** 2


def test_only_the_damage_differs_between_an_old_print_and_its_target():
    clean = photo(48, 48)[0]
    for seed in range(6):
        example = OldPrint([]).example(clean, seeded(seed))
        assert torch.equal(example["input"], example["target"])
        assert not torch.equal(example["target"], clean)
