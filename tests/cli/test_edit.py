import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.cli.helpers import holds, run
from tests.helpers import photo
from tests.tasks.test_edit_colorize import two_halves
from torchrestore.cli import main
from torchrestore.io import read_image as read
from torchrestore.io import write_image


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in.png", photo(40, 56)[0])
    write_image("grey.png", photo(40, 56, "coffee", 1)[0])
    write_image("small.png", photo(12, 16, "cat")[0])
    write_image("mask.png", (photo(12, 16, "coffee", 1)[0] > 0.3).float())


EDITS = {
    "clone --source small.png --mask mask.png --offset 30,5 --mixed": lambda y: tr.PoissonClone(
        method="mixed"
    )(y, read("small.png"), read("mask.png"), offset=(5, 30)),
    "tone-map --beta 0.8": lambda y: tr.ToneMap(0.8)(y**2.2),
    "day-night --day grey.png": lambda y: tr.DayNightFusion()(y, read("grey.png")),
    "reconstruct --gradients grey.png --alpha 1 --weight 0.1": lambda y: tr.GradientReconstruct(
        0.1, alpha=1
    )(y, tr.operators.Gradient()(read("grey.png"))),
    "transfer --other grey.png": lambda y: tr.GradientTransfer()(y, read("grey.png")),
    "boost --gain 3 --method luminance": tr.GradientBoost(3, method="luminance"),
    "sharpen --favor detail --weight 4": tr.SaliencySharpen(weight=4, favor="detail"),
}


@pytest.mark.parametrize("line", EDITS)
def test_each_edit_writes_its_layers_result(line):
    assert run(f"{line} in.png") == 0
    assert holds("out.png", EDITS[line](read("in.png")))


def test_radiance_becomes_a_png_in_a_folder():
    write_image("room.hdr", 500 * read("in.png") ** 4)
    assert main(["tone-map", "room.hdr", "-o", "shown/", "--quiet"]) == 0
    assert holds("shown/room.png", tr.ToneMap()(read("room.hdr")))


def test_the_colour_under_a_sources_transparent_part_does_not_count():
    alpha = torch.zeros(1, 40, 56)
    alpha[:, 10:30, 10:30] = 1
    write_image("cutout.png", alpha * read("in.png"), alpha=alpha)
    assert run("clone in.png --source cutout.png") == 0
    assert holds("out.png", read("in.png"))


@pytest.mark.parametrize("kind", ["painted", "transparent", "mask"])
def test_colorize_command(tmp_path, kind):
    gray, scribbles, mask = two_halves()
    source, marked, target = (str(tmp_path / f"{name}.png") for name in ("in", "marked", "out"))
    tr.io.write_image(source, gray)
    like = tr.io.Picture(scribbles, mask[None].float() if kind == "transparent" else None)
    tr.io.write_image(marked, scribbles if kind == "painted" else scribbles * mask, like=like)
    tr.io.write_image(tmp_path / "mask.png", mask[None].float())
    extra = ["--mask", str(tmp_path / "mask.png")] if kind == "mask" else []
    assert main(["colorize", source, "--scribbles", marked, "-o", target, *extra]) == 0
    assert_close(tr.io.read_image(target), tr.Colorize()(gray, scribbles, mask), atol=0.01, rtol=0)


@pytest.mark.parametrize(("side", "message"), [(32, "no strokes"), (20, "is 20x20")])
def test_colorize_command_names_the_fault(tmp_path, capsys, side, message):
    source, marked, target = (tmp_path / f"{name}.png" for name in ("in", "marked", "out"))
    tr.io.write_image(source, two_halves()[0])
    tr.io.write_image(marked, two_halves(side)[0])
    assert main(["colorize", str(source), "--scribbles", str(marked), "-o", str(target)]) == 1
    assert message in capsys.readouterr().err
    assert not target.exists()
