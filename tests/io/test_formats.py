"""HEIC, AVIF, JPEG XL, OpenEXR, camera raw, and files that are valid but of another kind.

No dependency can encode the two ``ramp`` files. Both hold ``RAMP`` with EXIF orientation 6: the
HEIC at 10 bits in Display P3 without loss, and the JPEG XL with loss and an ICC profile of sRGB.
"""

import io as streams
from pathlib import Path

import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile
import torch
from PIL import Image, ImageOps
from torch.testing import assert_close

from tests.helpers import rand
from tests.io.test_images import PIXELS, RGB, planes
from torchrestore import io
from torchrestore.cli import main

HERE = Path(__file__).parent
ROWS, COLUMNS = np.mgrid[:16, :24]
RAMP = np.stack([COLUMNS / 23, ROWS / 15, np.full(ROWS.shape, 0.25)], -1)


def write_dng(path, light, orientation=1):
    """A thumbnail first, as cameras write it, then a mosaic of linear sRGB."""
    rows, columns = np.indices(light.shape[:2])
    mosaic = np.take_along_axis(light, (rows % 2 + columns % 2)[..., None], 2)[..., 0]
    to_srgb = [3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.204, 1.057]
    camera = [
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "Test"),
        (271, "s", 0, "Maker"),
        (274, "H", 1, orientation),
        (50721, "2i", 9, [n for value in to_srgb for n in (round(1e4 * value), 10000)]),
        (50728, "2I", 3, (1, 1) * 3),
    ]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50717, "H", 1, 4095)]
    with tifffile.TiffWriter(path) as file:
        file.write(PIXELS, subfiletype=1, subifds=1, metadata=None, extratags=camera)
        file.write((4095 * mosaic).astype("u2"), photometric="cfa", metadata=None, extratags=sensor)


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (6, -1), (8, 1), (3, 2)])
def test_raw_is_developed(tmp_path, name, orientation, turns):
    ramp = 0.2 + 0.6 * RAMP.repeat(4, 0).repeat(4, 1)
    write_dng(tmp_path / name, ((ramp + 0.055) / 1.055) ** 2.4, orientation)
    picture = io.read_picture(tmp_path / name)
    assert picture.bit_depth == 16
    assert (picture.image - planes(np.rot90(ramp, turns), 1)).abs().mean() < 0.01


@pytest.mark.parametrize(("name", "error"), [("ramp.heic", 1e-3), ("ramp-with-profile.jxl", 0.06)])
def test_turned_files_with_a_colour_space(name, error):
    picture = io.read_picture(HERE / name)
    assert_close(picture.image, planes(np.rot90(RAMP, -1), 1), atol=error, rtol=0)
    assert picture.metadata.orientation == 1
    assert picture.metadata.color.codes == (12 if "heic" in name else 1, 13)


@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["avif", "jpegxl", "jpeg2k"])
def test_full_depth(tmp_path, kind, channels, bits):
    samples = np.random.default_rng(0).integers(2**bits, size=(33, 35, channels))
    options = (
        {"level": 100, "speed": 10}
        if kind == "avif"
        else {"level": 0}
        if "2k" in kind
        else {"lossless": True}
    )
    encode = getattr(imagecodecs, f"{kind}_encode")
    data = encode(
        samples.astype("u1" if bits == 8 else "u2").squeeze(), bitspersample=bits, **options
    )
    (tmp_path / "a").write_bytes(data)
    picture = io.read_picture(tmp_path / "a")
    parts = [picture.image] + ([] if channels % 2 else [picture.alpha])
    assert_close(torch.cat(parts), planes(samples, 2**bits - 1))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("suffix", "depth", "step"),
    [("avif", 8, 255), ("avif", 16, 4095), ("jxl", 8, 255), ("jxl", 16, 65535)]
    + [("jxl", 32, 1e6), ("exr", 32, 1e6)],
)
def test_round_trip(tmp_path, channels, suffix, depth, step):
    image, alpha = rand(channels, 4, 3).float(), 0.5 + rand(1, 4, 3, seed=1).float() / 2
    io.write_image(tmp_path / f"a.{suffix}", image, alpha=alpha, bit_depth=depth)
    back = io.read_picture(tmp_path / f"a.{suffix}")
    assert_close([back.image, back.alpha], [image, alpha], atol=0.51 / step, rtol=0)
    assert (back.bit_depth, back.metadata.color.is_srgb) == (depth, True)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_avif_orientation(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(PIXELS).save(tmp_path / "a.avif", exif=exif, quality=100, subsampling="4:4:4")
    with Image.open(tmp_path / "a.avif") as file:
        expected = planes(np.array(ImageOps.exif_transpose(file)))
    assert_close(io.read_image(tmp_path / "a.avif"), expected, atol=0.01, rtol=0)


def test_a_jpeg_repacked_as_jpeg_xl_keeps_its_tables(tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "a.jpg", quality=40)
    (tmp_path / "a.jxl").write_bytes(
        imagecodecs.jpegxl_encode_jpeg((tmp_path / "a.jpg").read_bytes())
    )
    jpeg, repacked = (io.read_picture(tmp_path / name) for name in ("a.jpg", "a.jxl"))
    assert_close([repacked.image, repacked.jpeg_tables], [jpeg.image, jpeg.jpeg_tables])


def write_exr(path, channels, **header):
    OpenEXR.File({"type": OpenEXR.scanlineimage} | header, channels).write(str(path))


def test_exr_layers_and_header(tmp_path):
    light = {f"View.Combined.{c}": (40 * RAMP[..., i]).astype("f2") for i, c in enumerate("RGB")}
    write_exr(tmp_path / "a.exr", light | {"Z": ROWS.astype("f4")}, owner="Zoë")
    with pytest.warns(io.FileWarning, match="channels Z"):
        picture = io.read_picture(tmp_path / "a.exr")
    assert_close(picture.image, planes(40 * RAMP, 1), rtol=1e-3, atol=0)
    io.write_image(tmp_path / "b.exr", picture.image, like=picture)
    file = OpenEXR.File(str(tmp_path / "b.exr"))
    assert (file.header()["owner"], file.channels()["RGB"].pixels.dtype) == ("Zoë", np.float16)


@pytest.mark.parametrize("suffix", ["exr", "jxl", "tif"])
@pytest.mark.parametrize(("cover", "shown"), [(0.5, 0.5), (1e-5, 0.25)])
def test_alpha_is_divided_out_unless_the_picture_glows(tmp_path, suffix, cover, shown):
    stored = np.full((2, 2, 4), (0.25, 0.25, 0.25, cover), "f4")
    write_exr(tmp_path / "a.exr", {"RGBA": stored})
    picture = io.read_picture(tmp_path / "a.exr")
    assert_close(picture.image, torch.full((3, 2, 2), shown))
    io.write_image(tmp_path / f"b.{suffix}", picture.image, like=picture)
    if suffix == "tif":
        assert np.allclose(tifffile.imread(tmp_path / "b.tif"), stored)
    else:
        assert_close(io.read_image(tmp_path / f"b.{suffix}"), picture.image)


@pytest.mark.parametrize("suffix", ["avif", "jxl", "exr", "heic", "dng"])
def test_cut_and_oversized_files(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "heic":
        path.write_bytes((HERE / "ramp.heic").read_bytes())
    elif suffix == "dng":
        write_dng(path, RAMP.repeat(4, 0).repeat(4, 1))
    else:
        io.write_image(path, RGB)
    with pytest.raises(io.FileFormatError, match="above the limit"):
        io.read_image(path, max_megapixels=1e-4)
    whole = path.read_bytes()
    for share in (0.05, 0.3, 0.8):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(io.FileFormatError, match=f"a.{suffix}: .*truncated"):
            io.read_image(path)


def tiff(pixels, tag=None, **options):
    stream = streams.BytesIO()
    tifffile.imwrite(stream, pixels, **options)
    if tag:
        stream.seek(0)
        tifffile.TiffFile(stream).pages[0].tags[tag[0]].overwrite(tag[1])
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        lambda: b"8BPS\0\1" + bytes(40),
        lambda: b"%PDF-1.7\n",
        lambda: b"\0\0\0\x14ftypisom\0\0\0\0mp41",
        lambda: bytes(128) + b"DICM",
        lambda: b"#?RADIANCE\nFORMAT=32-bit_rle_xyze\n\n-Y 1 +X 1\n\1\1\1\1",
        lambda: imagecodecs.jpeg8_encode(ROWS.astype("u2"), bitspersample=12),
        lambda: tiff(np.zeros((4, 4), np.complex64)),
        lambda: tiff(PIXELS, ("Compression", 34661)),
        lambda: tiff(PIXELS, ("PhotometricInterpretation", 9)),
    ],
)
def test_a_valid_file_of_another_kind_is_not_called_damaged(tmp_path, content):
    (tmp_path / "a").write_bytes(content())
    with pytest.raises(io.FileFormatError, match="not supported"):
        io.read_image(tmp_path / "a")


def test_radiance_exposure_is_undone(tmp_path):
    header = b"#?RADIANCE\nEXPOSURE=4\nEXPOSURE= 5e-1\nCOLORCORR=1 2 4\n\n-Y 1 +X 1\n"
    (tmp_path / "a.hdr").write_bytes(header + bytes([128, 128, 128, 129]))
    assert io.read_image(tmp_path / "a.hdr").flatten().tolist() == [0.5, 0.25, 0.125]


def test_a_camera_folder(tmp_path):
    for suffix in ("jpg", "avif", "jxl", "exr"):
        io.write_image(tmp_path / "in" / f"{suffix[:2]}.{suffix}", RGB)
    (tmp_path / "in/phone.HEIC").write_bytes((HERE / "ramp.heic").read_bytes())
    write_dng(tmp_path / "in/jp.dng", RAMP.repeat(4, 0).repeat(4, 1))
    assert (
        main(["denoise", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--method", "tv"]) == 0
    )
    depths = {path.name: io.read_picture(path).bit_depth for path in (tmp_path / "out").iterdir()}
    assert depths == {
        "av.avif": 8, "ex.exr": 32, "jp.png": 8, "jp.dng.png": 16, "jx.jxl": 8, "phone.png": 16,
    }  # fmt: skip
