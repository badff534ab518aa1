from pathlib import Path

import pytest
import tifffile
import torch

import torchrestore as tr
from tests.helpers import photo
from torchrestore.cli import main
from torchrestore.io import read_image as read
from torchrestore.io import write_image
from torchrestore.tasks.documents.synthetic import stained_page, writing


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in.png", photo(40, 56)[0])
    write_image("grey.png", photo(40, 56, "coffee", 1)[0])
    write_image("small.png", photo(12, 16, "cat")[0])
    write_image("mask.png", (photo(12, 16, "coffee", 1)[0] > 0.3).float())


def run(line):
    return main([*line.split(), "-o", "out.png", "--quiet"])


def holds(path, expected):
    return (read(path) - expected.clamp(0, 1)).abs().max() < 0.004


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


def test_a_folder_of_bands_may_hold_the_mark_and_the_result():
    page = stained_page(64, 12)
    for i, band in enumerate(page.bands):
        write_image(f"bands/b{i}.tif", band[None], bit_depth=32)
    write_image("bands/a mark.png", page.mark.float())
    line = "document-clean bands --wavelengths 400:1100 -o bands/a.png --maps --compare --overwrite"
    expected = tr.DocumentClean().estimate(None, *page[:3])
    for _ in range(2):
        assert main([*line.split(), "--mark", "bands/a mark.png"]) == 0
        assert holds("bands/a.png", expected.image)
        assert holds("bands/a.mask.png", expected.mask.float())


def test_a_tiff_of_bands(capsys):
    page = stained_page(64, 8, drawing=True)
    tifffile.imwrite("cube.tif", page.bands.numpy())
    for line, message in (
        ("document-enhance cube.tif", "give --wavelengths"),
        ("document-enhance cube.tif --wavelengths red", "FIRST:LAST"),
        ("document-enhance cube.tif --wavelengths 400:1100 --rgb in.png", "same size"),
        ("document-clean cube.tif --wavelengths 400:1100 --ink 64,0", "outside the page"),
    ):
        assert run(line) == 1
        assert message in capsys.readouterr().err
        assert not Path("out.png").exists()
    assert run("document-enhance cube.tif --wavelengths 400,500,600,700,800,900,1000,1100") == 0
    assert holds("out.png", tr.DocumentEnhance()(None, *page[:2]))
    _, row, column = page.mark.nonzero()[0].tolist()
    assert (
        run(f"document-clean cube.tif --wavelengths 400:1100 --ink {column},{row} --overwrite") == 0
    )
    assert tr.metrics.psnr(read("out.png"), page.clean) > 22


def test_text_lines_share_out_the_ink_and_a_rerun_leaves_no_stale_line():
    ink = writing(128, 28, seed=0)
    write_image("page.png", 1 - ink)
    assert run("text-lines page.png") == 0
    lines = [1 - read(path) for path in sorted(Path().glob("out.line-*.png"))]
    assert len(lines) == 4
    assert sum(line.sum().item() for line in lines) == pytest.approx(ink.sum().item(), rel=1e-3)
    assert (read("out.png").permute(1, 2, 0) == torch.tensor([1, 0, 0])).all(2).any()
    write_image("page.png", 1 - 0 * ink)
    assert run("text-lines page.png --overwrite") == 0
    assert not list(Path().glob("out.line-*.png"))
