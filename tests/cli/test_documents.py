from pathlib import Path

import pytest
import tifffile
import torch

import torchrestore as tr
from tests.cli.helpers import holds, run
from tests.helpers import photo
from torchrestore.cli import main
from torchrestore.io import read_image as read
from torchrestore.io import write_image
from torchrestore.tasks.documents.synthetic import stained_page, writing


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in.png", photo(40, 56)[0])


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
