"""What a picture keeps on its way through, as Pillow and tifffile see it."""

import copy
import io as streams
import pickle
import random
import struct
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, PngImagePlugin

from tests.io.test_images import PIXELS, PROFILE, RGB, png
from torchrestore import io
from torchrestore.cli import main
from torchrestore.io.color_space import ColorSpace

XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="6" dc:title="Été">'
    "<xmp:Thumbnails><rdf:Alt>OLD</rdf:Alt></xmp:Thumbnails></rdf:Description></x:xmpmeta>"
).encode()
GREY_PROFILE = imagecodecs.cms_profile("gray", gamma=2.2)


def again(source, target):
    picture = io.read_picture(source)
    io.write_image(target, picture.image, like=picture)
    return target


def camera_exif(order):
    exif = Image.Exif()
    exif.endian = order
    exif.update({271: "Maker", 274: 6, 315: "Zo##", 282: 300.0, 283: 150.0, 296: 2})
    exif[0x8769] = {36867: "2020:01:02 03:04:05", 34855: 800, 40962: 17, 40963: 12}
    exif[0x8825] = {1: "N", 2: (48.0, 51.0, 30.0)}
    block = bytearray(exif.tobytes()[6:])
    # A second directory, for the thumbnail.
    struct.pack_into(order + "I", block, 10 + 12 * len(exif), len(block))
    block += struct.pack(order + "HHHIIHHIII", 2, 513, 4, 1, len(block) + 30, 514, 4, 1, 9, 0)
    return b"Exif\0\0" + bytes(block) + b"THUMBNAIL"


def photograph(path, order="<"):
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP.decode(), zip=True)
    options = {"exif": camera_exif(order), "xmp": XMP, "pnginfo": text, "icc_profile": PROFILE}
    Image.fromarray(PIXELS).save(path, **options)
    if path.suffix != ".png":  # Pillow writes ASCII only, and PNG has checksums
        path.write_bytes(path.read_bytes().replace(b"Zo##", "Zoë".encode()))
    return path


@pytest.mark.parametrize(
    ("source", "order"), [("jpg", ">"), ("png", "<"), ("webp", "<"), ("avif", ">")]
)
@pytest.mark.parametrize("route", ["png", "jpg", "tif", "webp", "avif", "jxl jpg", "tif png"])
def test_exif_xmp_and_resolution_are_kept_upright(tmp_path, source, order, route):
    path = photograph(tmp_path / f"a.{source}", order)
    for suffix in route.split():
        path = again(path, tmp_path / f"b.{suffix}")
    with Image.open(path) as file:
        exif, xmp = file.getexif(), file.info["xmp"]
        assert (file.size, exif.get(274, 1), exif[271]) == ((12, 17), 1, "Maker")
        assert exif[315].encode("latin-1").decode() == ("Zo##" if source == "png" else "Zoë")
        inner = exif.get_ifd(0x8769)
        assert (inner[36867], inner[34855], inner[40962]) == ("2020:01:02 03:04:05", 800, 12)
        assert exif.get_ifd(0x8825)[2] == (48, 51, 30)
        assert np.allclose(
            np.array(file.info.get("dpi") or (exif[282], exif[283]), float), (150, 300), atol=0.1
        )
        assert "jxl" in route or file.info["icc_profile"] == PROFILE
    assert 'tiff:Orientation="1" dc:title="Été"'.encode() in xmp
    assert b"OLD" not in xmp and b"THUMBNAIL" not in path.read_bytes()


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "avif", "jxl"])
def test_strip_metadata(tmp_path, suffix):
    source, target = photograph(tmp_path / "a.jpg"), tmp_path / f"b.{suffix}"
    assert (
        main(["denoise", str(source), "-o", str(target), "--strip-metadata", "--method", "tv"]) == 0
    )
    assert not any(word in target.read_bytes() for word in (b"Maker", b"2020:01", b"xmpmeta"))
    picture = io.read_picture(target)
    assert (picture.image.shape, picture.metadata.dpi) == ((3, 17, 12), None)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_malformed_exif_never_stops_a_good_picture(tmp_path, suffix):
    draw, good = random.Random(0), camera_exif("<")
    blocks = [b"Exif\0\0junkjunk", b"Exif\0\0II*\0\xff\xff\xff\xff", good[:30], good[:120]]
    for _ in range(30):
        block = bytearray(good)
        for _ in range(6):
            block[draw.randrange(14, 200)] = draw.choice((0, 1, 2, 5, 8, 255))
        blocks.append(bytes(block))
    for block in blocks:
        Image.fromarray(PIXELS).save(tmp_path / f"a.{suffix}", exif=block)
        for target in ("b.tif", "b.jpg"):
            assert (
                io.read_image(again(tmp_path / f"a.{suffix}", tmp_path / target)).numel()
                == RGB.numel()
            )


def test_png_colour_and_text_chunks(tmp_path):
    chunks = [
        b"gAMA" + struct.pack(">I", 100000),
        b"cHRM" + struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000),
        b"cICP\x09\x10\0\1",
        b"pHYs" + struct.pack(">IIB", 2, 1, 0),
        b"tEXtAuthor\0Someone",
    ]
    (tmp_path / "a.png").write_bytes(png(PIXELS.astype(int), 8, 2, *chunks))
    written = again(tmp_path / "a.png", tmp_path / "b.png").read_bytes()
    assert all(chunk in written for chunk in chunks)
    for suffix in ("avif", "jxl"):
        again(again(tmp_path / "a.png", tmp_path / f"b.{suffix}"), tmp_path / "c.png")
        assert chunks[2] in (tmp_path / "c.png").read_bytes()
    with pytest.warns(io.FileWarning, match="colour space"):
        again(tmp_path / "a.png", tmp_path / "b.jpg")


@pytest.mark.parametrize("route", ["tif", "jpg", "webp", "tif jxl tif"])
def test_a_gamma_becomes_a_profile_where_it_must(tmp_path, route):
    path = tmp_path / "a.png"
    path.write_bytes(png(np.full((8, 8, 3), 55), 8, 2, b"gAMA" + struct.pack(">I", 100000)))
    for suffix in route.split():
        path = again(path, tmp_path / f"b.{suffix}")
    with Image.open(path) as file:
        profile, srgb = streams.BytesIO(file.info["icc_profile"]), ImageCms.createProfile("sRGB")
        assert abs(ImageCms.profileToProfile(file, profile, srgb).getpixel((0, 0))[0] - 128) <= 1


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "webp", "avif"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("space", ["grey", "rgb", "cmyk"])
def test_a_profile_is_attached_only_to_its_own_kind_of_pixels(tmp_path, suffix, channels, space):
    profile = {"grey": GREY_PROFILE, "rgb": PROFILE, "cmyk": PROFILE.replace(b"RGB ", b"CMYK", 1)}[
        space
    ]
    path, image = tmp_path / f"a.{suffix}", RGB[:channels]
    io.write_image(path, image, like=io.Picture(image, icc_profile=profile))
    fitting = "grey" if channels == 1 and suffix != "webp" else "rgb"
    assert io.read_picture(path).icc_profile == (profile if space == fitting else None)


def test_a_picture_is_still_a_tuple_of_seven(tmp_path):
    picture = io.read_picture(photograph(tmp_path / "a.jpg"))
    picture = picture._replace(metadata=io.Metadata((1, 2), color=ColorSpace(1.0)))
    assert len(picture) == len(picture._fields) == 7
    for same in (
        picture._replace(alpha=None),
        copy.copy(picture),
        pickle.loads(pickle.dumps(picture)),
    ):
        assert same.metadata == picture.metadata
    assert picture._replace(icc_profile=None).metadata.color == ColorSpace()


@pytest.mark.parametrize("dtype", ["i1", "i2", ">i2", "i4", "u4", "i8", "u8", "f2", "f8"])
def test_tiff_sample_types_come_back_exactly(tmp_path, dtype):
    kind = np.dtype(dtype)
    ends = (
        (-1000, 1000)
        if kind.kind == "f"
        else (max(np.iinfo(kind).min, -70000), min(np.iinfo(kind).max, 70000))
    )
    given = np.linspace(*ends, 60).round().astype(kind).reshape(6, 10)
    tifffile.imwrite(tmp_path / "a.tif", given)
    back = tifffile.imread(again(tmp_path / "a.tif", tmp_path / "b.tif"))
    assert back.dtype == kind.newbyteorder("=") and (back == given).all()


@pytest.mark.parametrize(
    ("given", "suffix", "cause"),
    [
        (np.int16([[-3, 1000]]), "png", "clipped"),
        (np.float32([[0, 1.1]]), "png", "clipped"),
        (np.float32([[-1, 1]]), "hdr", "clipped"),
        (np.uint32([[0, 2000]]), "png", "unscaled"),
        (np.uint32([[0, 2**20]]), "png", "scaled down"),
        (np.uint32([[0, 2**24 + 1]]), "tif", "rounded"),
    ],
)
def test_a_loss_of_values_is_told(tmp_path, given, suffix, cause):
    tifffile.imwrite(tmp_path / "a.tif", given)
    with pytest.warns(io.FileWarning, match=cause):
        again(tmp_path / "a.tif", tmp_path / f"b.{suffix}")
    if cause == "unscaled":
        assert (np.array(Image.open(tmp_path / "b.png")) == given).all()


def test_overshoot_is_no_loss_but_a_wrong_range_is(tmp_path):
    with warnings.catch_warnings(action="error"):
        io.write_image(tmp_path / "a.png", 1.2 * RGB - 0.1)
    with pytest.warns(io.FileWarning, match="clipped"):
        io.write_image(tmp_path / "a.png", 255 * RGB)


def test_a_few_lamps_above_the_white_of_an_integer_source_are_no_loss(tmp_path):
    io.write_image(tmp_path / "a.png", torch.full((3, 20, 20), 0.5))
    source = io.read_picture(tmp_path / "a.png")
    lit = source.image.clone()
    lit[:, 3, 4] = 9
    with warnings.catch_warnings(action="error"):
        io.write_image(tmp_path / "b.png", lit, like=source)
    for image, like in ((lit, None), (9 * source.image, source)):
        with pytest.warns(io.FileWarning, match="clipped"):
            io.write_image(tmp_path / "b.png", image, like=like)


@pytest.mark.parametrize("mode", ["P", "YCbCr", "RGB"])
@pytest.mark.parametrize("orientation", [3, 6, 7])
def test_every_tiff_is_turned_once(tmp_path, mode, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(PIXELS).save(tmp_path / "a.png", exif=exif)
    Image.fromarray(PIXELS).convert(mode, palette=Image.Palette.ADAPTIVE).save(
        tmp_path / "a.tif", exif=exif, compression="tiff_lzw"
    )
    difference = io.read_image(tmp_path / "a.tif") - io.read_image(tmp_path / "a.png")
    assert difference.abs().max() < 0.02


def test_a_calibration_is_kept_but_no_stale_structure(tmp_path):
    options = {"imagej": True, "resolution": (2.5, 2.5), "metadata": {"unit": "micron"}}
    tifffile.imwrite(tmp_path / "a.tif", PIXELS[..., 0], **options)
    with tifffile.TiffFile(again(tmp_path / "a.tif", tmp_path / "b.tif")) as file:
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("micron", (2.5, 2.5))
    tifffile.imwrite(tmp_path / "a.tif", PIXELS[..., 0], ome=True)
    io.write_image(
        tmp_path / "b.tif", torch.rand(3, 5, 5), like=io.read_picture(tmp_path / "a.tif")
    )
    assert tifffile.imread(tmp_path / "b.tif").shape == (5, 5, 3)


def test_exif_in_a_bigtiff(tmp_path, monkeypatch):
    monkeypatch.setattr("torchrestore.io.formats.tiff_writer._CLASSIC_BYTES", 0)
    path = again(again(photograph(tmp_path / "a.jpg"), tmp_path / "b.tif"), tmp_path / "c.tif")
    with tifffile.TiffFile(path) as file:
        assert file.is_bigtiff and file.pages[0].tags["ExifTag"].value["ISOSpeedRatings"] == 800
