import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps
from torch.testing import assert_close

from tests.helpers import photo, rand
from torchrestore import io
from torchrestore.io.picture import as_stored

RGB = photo(12, 17)[0]
PIXELS = (RGB * 255).round().byte().permute(1, 2, 0).numpy()
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def planes(array, maximum=255):
    return torch.from_numpy(np.atleast_3d(array) / maximum).permute(2, 0, 1).float()


def png(samples, depth, colour_type, *extra, size=None):
    """A PNG from the specification alone, so that no library vouches for itself."""
    height, width = size or samples.shape[:2]
    bits = (samples.reshape(len(samples), -1, 1) >> np.arange(depth)[::-1]) & 1
    rows = b"".join(b"\0" + np.packbits(row.astype(np.uint8)).tobytes() for row in bits)
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    chunks = [header, *extra, b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = [struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks]
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize(
    ("colour_type", "channels", "depth"),
    [(0, 1, d) for d in (1, 2, 4, 8, 16)]
    + [(t, c, d) for t, c in ((2, 3), (4, 2), (6, 4)) for d in (8, 16)],
)
def test_every_png_depth_and_colour_type(tmp_path, colour_type, channels, depth):
    samples = np.random.default_rng(0).integers(2**depth, size=(5, 7, channels))
    (tmp_path / "a.png").write_bytes(png(samples, depth, colour_type))
    picture, expected = io.read_picture(tmp_path / "a.png"), planes(samples, 2**depth - 1)
    parts = [picture.image] + ([] if channels % 2 else [picture.alpha])
    assert_close(torch.cat(parts), expected, atol=1e-7, rtol=0)
    assert picture.bit_depth == max(depth, 8)


@pytest.mark.parametrize("depth", [2, 4, 8, 16])
def test_png_colour_key_becomes_alpha(tmp_path, depth):
    (tmp_path / "a.png").write_bytes(png(np.array([[0, 1, 2, 1]]), depth, 0, b"tRNS\0\1"))
    assert io.read_picture(tmp_path / "a.png").alpha.flatten().tolist() == [1, 0, 1, 0]


def test_palette_with_transparency(tmp_path):
    extra = b"PLTE" + bytes([255, 0, 0, 0, 51, 255]), b"tRNS\x33"
    (tmp_path / "a.png").write_bytes(png(np.array([[0, 1]]), 1, 3, *extra))
    picture = io.read_picture(tmp_path / "a.png")
    assert_close(picture.image[:, 0].T, torch.tensor([[1, 0, 0], [0, 0.2, 1]]))
    assert_close(picture.alpha.flatten(), torch.tensor([0.2, 1]))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_exif_orientation(tmp_path, orientation, suffix):
    path, exif = tmp_path / f"a.{suffix}", Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(PIXELS).save(path, exif=exif)
    with Image.open(path) as file:
        expected = planes(np.array(ImageOps.exif_transpose(file)))
    picture = io.read_picture(path)
    assert_close(picture.image, expected)
    assert (as_stored(picture.image, picture.orientation) - RGB).abs().mean() < 0.07


@pytest.mark.parametrize(
    ("kind", "mode", "options"),
    [
        ("JPEG", "CMYK", {"quality": 100}),
        ("JPEG", "RGB", {"quality": 100, "subsampling": 0, "progressive": True}),
        ("TIFF", "CMYK", {}),
        ("TIFF", "RGB", {"compression": "tiff_lzw"}),
        ("TIFF", "P", {}),
        ("BMP", "RGB", {}),
        ("GIF", "P", {}),
        ("PPM", "RGB", {}),
        ("WEBP", "RGB", {"lossless": True}),
    ],
)
def test_formats_under_a_wrong_name(tmp_path, kind, mode, options):
    path = tmp_path / "été à la mer.PNG"
    Image.fromarray(PIXELS).convert(mode, palette=Image.Palette.ADAPTIVE).save(
        path, kind, **options
    )
    assert (io.read_image(path) - RGB).abs().mean() < 0.01


def test_tiff_layouts(tmp_path):
    path, deep = tmp_path / "a.tif", PIXELS.astype(np.uint16) * 250 + 3
    tifffile.imwrite(path, deep.transpose(2, 0, 1), photometric="rgb", planarconfig="separate")
    assert_close(io.read_image(path), planes(deep, 65535))
    tifffile.imwrite(path, deep[..., 0], photometric="miniswhite", byteorder=">")
    assert_close(io.read_image(path), 1 - planes(deep[..., 0], 65535))


def test_sixteen_bit_ppm(tmp_path):
    (tmp_path / "a.ppm").write_bytes(b"P6\n1 1\n65535\n" + struct.pack(">3H", 1, 300, 65535))
    assert_close(
        io.read_image(tmp_path / "a.ppm").flatten() * 65535, torch.tensor([1.0, 300, 65535])
    )


def test_flat_radiance_file_stored_bottom_up(tmp_path):
    pixels = bytes([128, 64, 0, 131, 0, 0, 0, 0])
    (tmp_path / "a.hdr").write_bytes(b"#?RGBE\n# made by hand\nEXPOSURE=1\n\n+Y 2 +X 1\n" + pixels)
    assert_close(
        io.read_image(tmp_path / "a.hdr")[..., 0].T, torch.tensor([[0.0, 0, 0], [4, 2, 0]])
    )


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("suffix", "depth"), [("png", 8), ("png", 16), ("tif", 8), ("TIFF", 16), ("tif", 32)]
)
def test_round_trip_keeps_depth_alpha_and_profile(tmp_path, channels, suffix, depth):
    image, alpha = rand(channels, 4, 3).float(), rand(1, 4, 3, seed=1).float()
    profile = PROFILE if channels == 3 else imagecodecs.cms_profile("gray", gamma=2.2)
    io.write_image(tmp_path / f"a.{suffix}", image, like=io.Picture(image, alpha, depth, profile))
    back, step = io.read_picture(tmp_path / f"a.{suffix}"), 0.501 / (2**depth - 1)
    assert_close(
        torch.cat([back.image, back.alpha]), torch.cat([image, alpha]), atol=step + 1e-7, rtol=0
    )
    assert (back.bit_depth, back.icc_profile) == (depth, profile)


@pytest.mark.parametrize(("suffix", "scale"), [("hdr", 500), ("jpg", 1), ("bmp", 1), ("webp", 1)])
def test_other_written_formats(tmp_path, suffix, scale):
    io.write_image(tmp_path / f"a.{suffix}", scale * RGB[None])
    assert (io.read_image(tmp_path / f"a.{suffix}") / scale - RGB).abs().mean() < 0.02


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "webp", "hdr"])
@pytest.mark.parametrize("depth", [8, 16])
@pytest.mark.parametrize("share", [0, 0.01, 0.6])
def test_truncated_files_are_named(tmp_path, suffix, depth, share):
    path, image = tmp_path / f"cut.{suffix}", rand(3, 40, 40)
    io.write_image(path, image, like=io.Picture(image, bit_depth=depth))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(
        io.FileFormatError, match=f"cut.{suffix}: .*(empty|truncated|not a)"
    ) as error:
        io.read_image(path)
    assert "\n" not in str(error.value)


def test_other_bad_files(tmp_path):
    (tmp_path / "page.jpg").write_text("<html>Not found</html>")
    tifffile.imwrite(tmp_path / "nan.tif", np.full((2, 2), np.nan, np.float32))
    (tmp_path / "huge.png").write_bytes(png(np.zeros((1, 8), int), 1, 0, size=(20000, 20000)))
    for name, cause in (("page.jpg", "not an image"), ("nan.tif", "NaN"), ("huge.png", "250 mega")):
        with pytest.raises(io.FileFormatError, match=f"{name}: .*{cause}"):
            io.read_image(tmp_path / name)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "hdr"])
def test_the_size_limit_is_adjustable(tmp_path, suffix):
    io.write_image(tmp_path / f"a.{suffix}", RGB)
    with pytest.raises(io.FileFormatError, match="17x12"):
        io.read_image(tmp_path / f"a.{suffix}", max_megapixels=1e-4)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "a.bmp"
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match="NaN"):
        io.write_image(path, RGB * torch.nan)

    def full_disk(image, partial, *args, **kwargs):
        partial.write_bytes(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(Image.Image, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        io.write_image(path, RGB)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
