import numpy as np
import pytest
import scipy.ndimage
import torch

from tests.helpers import photo, rand
from torchrestore import io
from torchrestore.operators import Blur, gaussian_kernel
from torchrestore.train import CleanImages, PairedImages, corruptions, find_pairs
from torchrestore.train.optimizer import _orthogonalise

GENERATORS = [
    getattr(corruptions, name)()
    for name in set(corruptions.__all__) - {"Corruption", "OldPrint", "OneOf", "Scene"}
]
GENERATORS.sort(key=lambda each: type(each).__name__)


@pytest.fixture
def pairs(tmp_path):
    for i in range(5):
        image = rand(3 if i else 1, 20 + i, 30, seed=i)
        io.write_image(tmp_path / "x" / f"{i}.tif", image, bit_depth=32)
        io.write_image(tmp_path / "y" / f"{i}.tif", 1 - image, bit_depth=32)
    return tmp_path / "x", tmp_path / "y"


def test_crops_are_aligned_and_the_split_is_by_image(pairs):
    data = PairedImages(*pairs, crop=64, validation=0.4)
    data.setup()
    batch = data.batch(0)
    assert batch["input"].shape == (16, 3, 20, 20)
    torch.testing.assert_close(batch["input"], 1 - batch["target"])
    assert (len(data.training_files), len(data.validation_files)) == (3, 2)
    assert not set(data.training_files) & set(data.validation_files)
    assert not torch.equal(batch["input"], data.batch(1)["input"])


def test_workers_do_not_change_the_stream(pairs):
    streams = []
    for workers in (0, 2):
        data = PairedImages(*pairs, crop=8, batch_size=2, workers=workers)
        data.setup()
        streams.append(
            [b["input"] for _, b in zip(range(3), data.train_dataloader(), strict=False)]
        )
    torch.testing.assert_close(*streams)


def test_all_bad_files_are_named_before_training(pairs):
    io.write_image(pairs[1] / "1.tif", rand(3, 9, 9))
    (pairs[0] / "3.tif").write_text("broken")
    with pytest.raises(
        ValueError, match=r"1.tif is 30x21 but .*1.tif is 9x9; .*3.tif: not an image"
    ):
        PairedImages(*pairs).setup()


def test_a_blurred_example_matches_its_kernel(pairs):
    data = CleanImages(corruptions.CameraBlur(7, sigma=0), str(pairs[0]), crop=20, batch_size=3)
    data.setup()
    batch = data.batch(0)
    blur = Blur(batch["kernel"])
    assert (blur(batch["target"]) - blur.frame(batch["input"])).abs().max() < 0.51 / 255


@pytest.mark.parametrize("corrupt", GENERATORS, ids=lambda each: type(each).__name__)
@pytest.mark.parametrize("channels", [1, 3])
def test_generators_are_seeded(corrupt, channels):
    clean, state = photo(120, 131, channels=channels), torch.get_rng_state()
    first, again, other = corrupt(clean, 1), corrupt(clean, 1), corrupt(clean, 2)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(clean, photo(120, 131, channels=channels))


def test_snow_covers_the_area_that_its_settings_imply():
    snow = corruptions.Snow(density=1, length=6, width=3)
    assert snow(torch.zeros(20, 1, 100, 100)).mean().item() == pytest.approx(18e-3, rel=0.3)


def test_gaussian_blur_matches_scipy():
    clean = photo(20, 20, channels=1)[0]
    expected = scipy.ndimage.convolve(clean[0], gaussian_kernel(2.0, 7))
    result = corruptions.GaussianBlur(7, 2.0)(clean)[0]
    np.testing.assert_allclose(result[3:-3, 3:-3], expected[3:-3, 3:-3], atol=0.51 / 255)


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_muon_steps_are_nearly_orthogonal(shape):
    values = torch.linalg.svdvals(_orthogonalise(rand(*shape).float()))
    assert 0.6 < values.min() <= values.max() < 1.25


@pytest.mark.parametrize(
    ("sides", "crop", "skipped"),
    [
        ((40, 40, 40, 4), 32, [3]),
        ((40, 30, 36), 32, [1]),
        ((8, 8, 8, 40), 32, [0, 1, 2]),
        ((24, 20, 24, 4), 20, [3]),
    ],
)
def test_thumbnails_are_skipped_and_named(tmp_path, sides, crop, skipped):
    for number, side in enumerate(sides):
        io.write_image(tmp_path / f"{number}.png", torch.full((3, side, side), 0.5))
    data = CleanImages(corruptions.GaussianNoise(), tmp_path, crop=32)
    with pytest.warns(io.FileWarning) as seen:
        data.setup()
    named = [str(warning.message).split(".png: skipped")[0] for warning in seen]
    assert [int(text[-1]) for text in named if text[-1].isdigit()] == skipped
    assert data.batch(0)["input"].shape[-2:] == (crop, crop)


def test_newer_formats_are_trained_on_but_strays_stop_nothing(tmp_path):
    for name in ("in/a.avif", "in/b.jxl", "out/a.exr", "out/b.png"):
        io.write_image(tmp_path / name, torch.full((3, 16, 16), 0.2 if "in" in name else 0.6))
    data = PairedImages(tmp_path / "in", tmp_path / "out", crop=8)
    data.setup()
    assert [round(x.mean().item(), 4) for x in data.batch(0).values()] == [0.2, 0.6]
    io.write_image(tmp_path / "more/b.jpg", torch.zeros(3, 16, 16))
    (tmp_path / "more/c.dng").write_text("of no known camera")
    with pytest.warns(io.FileWarning, match="left out"):
        assert len(find_pairs(tmp_path / "more", tmp_path / "out")) == 1
    with pytest.warns(io.FileWarning, match="c.dng.*skipped"):
        CleanImages(corruptions.GaussianNoise(), tmp_path / "more", crop=8).setup()
