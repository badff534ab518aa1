"""Reading images. The format is told from the file's first bytes, never from its name."""

import io
import logging
import re
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from torchrestore.io.errors import FileFormatError
from torchrestore.io.files import PathLike
from torchrestore.io.picture import Picture, upright

MAX_MEGAPIXELS = 250.0

# The decoders log harmless remarks, and repeat what we raise. An application may still listen.
for _decoder in ("imagecodecs", "tifffile"):
    logging.getLogger(_decoder).addHandler(logging.NullHandler())

_ORIENTATION = 0x0112
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_image(path: PathLike, *, max_megapixels: float | None = MAX_MEGAPIXELS) -> torch.Tensor:
    """Read an image as ``(1, H, W)`` or ``(3, H, W)`` float32, upright and without its alpha.

    Integer samples are scaled to [0, 1] at their full depth. Float files keep their values.

    Raises:
        FileFormatError: The file is empty, truncated, no image, holds NaN, or by its header has
            more than ``max_megapixels``.
    """
    return read_picture(path, max_megapixels=max_megapixels).image


def read_picture(path: PathLike, *, max_megapixels: float | None = MAX_MEGAPIXELS) -> Picture:
    """Like :func:`read_image`, but with the alpha, bit depth, colour profile and JPEG tables."""
    with open(path, "rb") as file:
        magic = file.read(16)
    if not magic:
        raise FileFormatError(f"{path}: the file is empty")
    read = _tiff if magic[:4] in _TIFF else _radiance if magic[:2] == b"#?" else _pillow
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")  # complaints about odd metadata
            picture = read(Path(path), max_megapixels)
    except FileFormatError as error:
        raise FileFormatError(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each decoder has exceptions of its own
        cause = " ".join(str(error).split()) or type(error).__name__
        raise FileFormatError(f"{path}: the image is truncated or damaged ({cause})") from error
    if picture.bit_depth == 32 and not bool(picture.image.isfinite().all()):
        raise FileFormatError(f"{path}: the image holds NaN or infinite pixels")
    return picture


def _check_size(width: int, height: int, limit: float | None) -> None:
    if limit is not None and width * height > limit * 1e6:
        raise FileFormatError(
            f"{width}x{height} pixels is above the limit of {limit:g} megapixels; "
            "raise it with max_megapixels (--max-megapixels)"
        )


def _picture(
    pixels: np.ndarray, orientation: Any = 1, maximum: int | None = None, **metadata: Any
) -> Picture:
    """From ``(H, W)`` or ``(H, W, C)`` samples: grey or RGB, then perhaps alpha."""
    orientation = int(orientation) if orientation in range(1, 9) else 1
    planes = np.moveaxis(np.atleast_3d(pixels), -1, 0)
    if len(planes) > 4:
        raise FileFormatError(f"it has {len(planes)} channels, not grey or RGB")
    tensor = torch.from_numpy(np.array(planes, dtype=np.float32, order="C"))
    if pixels.dtype.kind in "iu":
        tensor /= maximum or np.iinfo(pixels.dtype).max
    depth = 32 if pixels.dtype.kind == "f" else 8 if pixels.dtype.itemsize == 1 else 16
    tensor = upright(tensor, orientation).contiguous()
    image, alpha = (tensor[:-1], tensor[-1:]) if len(tensor) in (2, 4) else (tensor, None)
    return Picture(image, alpha, depth, orientation=orientation, **metadata)


def _open(path: Path) -> Image.Image:
    """``Image.open`` without its process-wide size limit, which ``max_megapixels`` replaces."""
    Image.init()
    with open(path, "rb") as file:
        magic = file.read(16)
    for name in ("PNG", "JPEG", "BMP", "WEBP", "GIF", "PPM", "TIFF", "AVIF", "JPEG2000"):
        factory, accepts = Image.OPEN.get(name, (None, None))
        if factory is not None and accepts is not None and accepts(magic) is True:
            return factory(str(path), None)  # type: ignore[arg-type]
    raise FileFormatError("not an image (PNG, JPEG, TIFF, BMP, WebP, GIF, PNM or Radiance HDR)")


def _pillow(path: Path, limit: float | None) -> Picture:
    with _open(path) as file:
        _check_size(*file.size, limit)
        metadata: dict[str, Any] = {"icc_profile": file.info.get("icc_profile") or None}
        if file.format in ("JPEG", "MPO"):
            metadata.update(_jpeg_metadata(file))
        if file.format == "PNG" and file.mode != "P" and _png_depth(path) != 8:
            import imagecodecs  # Pillow cuts colour to 8 bits, and misses colour keys below 8

            pixels = imagecodecs.png_decode(path.read_bytes())
        elif file.format == "PPM" and file.mode == "RGB":
            return _ppm(path, file)
        elif file.mode.startswith("I") or file.mode == "F":
            pixels = np.asarray(file).astype(np.float32 if file.mode == "F" else np.uint16)
        elif file.mode == "CMYK":
            pixels = np.asarray(_cmyk_to_srgb(file, metadata.pop("icc_profile")))
        else:
            mode = "L" if file.mode in ("1", "L", "LA") else "RGB"
            pixels = np.asarray(file.convert(mode + "A" * file.has_transparency_data))
            if file.mode == "P" and (pixels[..., 1:3] == pixels[..., :1]).all():
                pixels = pixels[..., [0, 3]] if file.has_transparency_data else pixels[..., 0]
        return _picture(pixels, file.getexif().get(_ORIENTATION), **metadata)


def _png_depth(path: Path) -> int:
    with open(path, "rb") as file:
        return file.read(25)[24]


def _ppm(path: Path, file: Any) -> Picture:
    """Binary PPM above 8 bits, as raw converters write it; Pillow would cut it."""
    codec, _, offset, arguments = file.tile[0]
    if codec != "ppm" or arguments[-1] < 256:
        return _picture(np.asarray(file))
    samples = np.fromfile(path, ">u2", 3 * file.width * file.height, offset=offset)
    return _picture(samples.reshape(file.height, file.width, 3), maximum=arguments[-1])


def _jpeg_metadata(file: Any) -> dict[str, Any]:
    tables = [file.quantization[component[3]] for component in file.layer]
    (_, across, down, _), (_, chroma_across, chroma_down, _) = file.layer[0], file.layer[-1]
    return {
        "jpeg_tables": torch.tensor(tables, dtype=torch.float32).reshape(-1, 8, 8),
        "jpeg_subsampling": (max(down // chroma_down, 1), max(across // chroma_across, 1)),
    }


def _cmyk_to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    from PIL import ImageCms

    if profile:
        try:
            source, srgb = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            return ImageCms.profileToProfile(image, source, srgb, outputMode="RGB")  # type: ignore
        except ImageCms.PyCMSError:
            pass  # a profile that is not CMYK says nothing about these inks
    return image.convert("RGB")


def _tiff(path: Path, limit: float | None) -> Picture:
    import tifffile

    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        _check_size(page.imagewidth, page.imagelength, limit)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > file.filehandle.size:
            raise EOFError("its pixel data ends early")
        if page.photometric not in (kinds.MINISBLACK, kinds.MINISWHITE, kinds.RGB, kinds.SEPARATED):
            return _pillow(path, limit)
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        profile, orientation = page.iccprofile, page.tags.valueof(_ORIENTATION)
        maximum = 2**page.bitspersample - 1 if pixels.dtype.kind == "u" else None
        if page.photometric == kinds.SEPARATED:
            inks = (pixels[..., :4] * (255 / (maximum or 1))).round().astype(np.uint8)
            image = Image.frombytes("CMYK", (page.imagewidth, page.imagelength), inks.tobytes())
            return _picture(np.asarray(_cmyk_to_srgb(image, profile)), orientation)
        picture = _picture(pixels, orientation, maximum, icc_profile=profile)
        if page.photometric == kinds.MINISWHITE:
            return picture._replace(image=1 - picture.image)
        if picture.alpha is not None and tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
            return picture._replace(image=picture.image / picture.alpha.clamp(min=1e-6))
        return picture


def _radiance(path: Path, limit: float | None) -> Picture:
    import imagecodecs

    data = path.read_bytes()
    size = re.search(rb"\n\n([-+])Y (\d+) ([-+])X (\d+)\n", data[:65536])
    if size is None:
        raise FileFormatError("not a Radiance HDR image with rows as scan lines")
    height, width = int(size[2]), int(size[4])
    _check_size(width, height, limit)
    # Writers vary the header more than the decoder allows, so it gets the plainest one.
    header = b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y %d +X %d\n" % (height, width)
    body = data[size.end() :]
    if body[:4] == struct.pack(">BBH", 2, 2, width % 65536):
        pixels = imagecodecs.rgbe_decode(header + body)
    else:
        rgbe = np.frombuffer(body, np.uint8, 4 * height * width).reshape(height, width, 4)
        pixels = np.ldexp(rgbe[..., :3].astype(np.float32), rgbe[..., 3:].astype(np.int32) - 136)
    turn = {b"-+": 1, b"--": 2, b"+-": 3, b"++": 4}[size[1] + size[3]]
    return _picture(pixels, turn)._replace(orientation=1)
