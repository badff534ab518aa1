import numpy as np
import pytest
import tifffile
import torch
from torch.testing import assert_close

from torchrestore.io import FileFormatError, read_bands, write_image

CUBE = np.random.default_rng(0).integers(0, 65536, (12, 6, 7), np.uint16)
EXPECTED = torch.from_numpy(CUBE / 65535).float()


@pytest.mark.parametrize(
    ("name", "wavelengths"),
    [("band{i}.png", False), ("page_2021_{nm}nm.tif", True), ("{nm}.png", True)],
)
def test_a_folder_is_read_in_natural_order(tmp_path, name, wavelengths):
    for i, band in enumerate(EXPECTED):
        write_image(tmp_path / name.format(i=i, nm=500 + 50 * i), band[None], bit_depth=16)
    found = read_bands(tmp_path)
    assert_close(found.bands, EXPECTED)
    assert found.wavelengths == (tuple(range(500, 1100, 50)) if wavelengths else None)
    assert found.bit_depth == 16


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (CUBE, {}),
        (CUBE, {"bigtiff": True, "compression": "lzw", "byteorder": ">"}),
        (CUBE, {"planarconfig": "separate", "photometric": "minisblack"}),
        (CUBE.transpose(1, 2, 0), {"planarconfig": "contig", "photometric": "minisblack"}),
        (~CUBE, {"photometric": "miniswhite"}),
        (EXPECTED.numpy(), {"imagej": True}),
    ],
)
def test_tiff_layouts(tmp_path, pixels, options):
    tifffile.imwrite(tmp_path / "cube.tif", pixels, **options)
    assert_close(read_bands(str(tmp_path / "cube.tif")).bands, EXPECTED)


def test_page_labels_give_wavelengths_and_thumbnails_are_skipped(tmp_path):
    with tifffile.TiffWriter(tmp_path / "cube.tif") as file:
        for i in range(2):
            file.write(CUBE[i], description=f"{450 + 400 * i} nm", metadata=None)
            file.write(CUBE[i, ::2, ::2], subfiletype=1, metadata=None)
    found = read_bands(tmp_path / "cube.tif")
    assert_close(found.bands, EXPECTED[:2])
    assert found.wavelengths == (450, 850)


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"imagej": True}])
@pytest.mark.parametrize("share", [0.2, 0.5, 0.9])
def test_a_cut_tiff_never_passes_for_a_shorter_one(tmp_path, options, share):
    path = tmp_path / "cube.tif"
    tifffile.imwrite(path, CUBE, **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(FileFormatError, match="cube.tif.*truncated"):
        read_bands(path)


def test_bad_bands_are_named(tmp_path):
    with pytest.raises(FileFormatError, match="no images"):
        read_bands(tmp_path)
    write_image(tmp_path / "a.png", EXPECTED[:1])
    write_image(tmp_path / "b.png", EXPECTED[:1, :3])
    with pytest.raises(FileFormatError, match="b.png is 7x3 pixels"):
        read_bands(tmp_path)
    tifffile.imwrite(tmp_path / "nan.tif", np.full((5, 6, 7), np.nan, np.float32))
    with pytest.raises(FileFormatError, match="page 1.*NaN"):
        read_bands(tmp_path / "nan.tif")
    with pytest.raises(FileFormatError, match="megapixels"):
        read_bands(tmp_path / "nan.tif", max_megapixels=1e-5)
