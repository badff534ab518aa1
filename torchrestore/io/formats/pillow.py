"""JPEG, WebP, BMP, GIF, PNM and JPEG 2000, and the pixels of plain PNG: what Pillow opens."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from torchrestore.io.errors import FileFormatError, check_size, warn
from torchrestore.io.exif import MAKER_NOTE, Exif
from torchrestore.io.frame import Frame
from torchrestore.io.metadata import INCH, Metadata

_SEGMENT = 65500  # what one JPEG segment holds, after its prefix
_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"


def open_file(path: Path) -> Any:
    """``Image.open`` without its process-wide size limit, which ``max_megapixels`` replaces."""
    Image.init()
    with open(path, "rb") as file:
        magic = file.read(16)
    for name in ("PNG", "JPEG", "BMP", "WEBP", "GIF", "PPM", "TIFF", "AVIF", "JPEG2000"):
        factory, accepts = Image.OPEN.get(name, (None, None))
        if factory is not None and accepts is not None and accepts(magic) is True:
            return factory(str(path), None)  # type: ignore[arg-type]
    raise FileFormatError(
        "not an image of a supported kind (PNG, JPEG, TIFF, HEIC, AVIF, JPEG XL, WebP, camera raw, "
        "OpenEXR, Radiance HDR, JPEG 2000, BMP, GIF or PNM)"
    )


def decode(path: Path, limit: float | None) -> Iterator[Frame]:
    with open_file(path) as file:
        numbers = _frame_numbers(file)
        for number in numbers:
            file.seek(number)
            check_size(file.size[0], file.size[1], limit)
            pixels, maximum = _pixels(path, file)
            metadata, is_jpeg = _metadata(file), file.format in ("JPEG", "MPO")
            frame = Frame(pixels, metadata, None, metadata.orientation, maximum, count=len(numbers))
            frame.icc_profile = (
                None if file.mode == "CMYK" else file.info.get("icc_profile") or None
            )
            frame.jpeg = _jpeg_tables(file) if is_jpeg else {}
            if len(numbers) > 1 and not is_jpeg:
                frame.duration, frame.plays = file.info.get("duration", 0), _plays(file)
            yield frame


def _frame_numbers(file: Any) -> list[int]:
    if file.format == "MPO":  # its further pictures are mostly previews and gain maps
        kinds = [entry["Attribute"]["MPType"] for entry in file.mpinfo[0xB002]]
        return [i for i, kind in enumerate(kinds) if i == 0 or kind.startswith("Multi-Frame")]
    return list(range(getattr(file, "n_frames", 1)))


def _plays(file: Any) -> int:
    loop = file.info.get("loop")
    if file.format == "GIF":  # it counts the repeats
        return 1 if loop is None else loop and loop + 1
    return loop or 0


def _metadata(file: Any) -> Metadata:
    info = file.info
    resolution, unit = info.get("dpi"), INCH
    if file.format in ("JPEG", "MPO"):  # Pillow's dpi may be its own guess
        stated = info.get("jfif_density"), info.get("jfif_unit", 0) + 1
        resolution, unit = (None, INCH) if stated == ((1, 1), 1) else stated
    return Metadata.of(Exif.parse(info.get("exif")), info.get("xmp"), resolution, unit)


def _pixels(path: Path, file: Any) -> tuple[np.ndarray, int | None]:
    if file.format == "JPEG2000" and file.mode not in ("CMYK", "P", "PA"):
        import imagecodecs  # Pillow cuts colour to 8 bits, and wraps white round to black

        data = path.read_bytes()
        precision = data[data.index(b"\xff\x4f\xff\x51") + 42]
        return imagecodecs.jpeg2k_decode(data), 2 ** (precision % 128 + (precision < 128)) - 1
    if file.format == "PPM" and file.mode == "RGB":
        codec, _, offset, arguments = file.tile[0]
        if codec != "raw" and arguments[-1] > 255:  # Pillow would cut it to 8 bits
            separator = " " if codec == "ppm_plain" else ""
            with open(path, "rb") as raw:
                raw.seek(offset)
                kind, count = "u2" if separator else ">u2", 3 * file.width * file.height
                samples = np.fromfile(raw, kind, count, separator)
            return samples.reshape(file.height, file.width, 3), arguments[-1]
    return as_array(file), None


def as_array(file: Any) -> np.ndarray:
    """The current frame as grey or RGB, then perhaps alpha."""
    if file.mode.startswith("I") or file.mode == "F":
        return np.asarray(file).astype(np.float32 if file.mode == "F" else np.uint16)
    if file.mode == "CMYK":
        return cmyk_to_srgb(file, file.info.get("icc_profile"))
    mode = "L" if file.mode in ("1", "L", "LA") else "RGB"
    pixels = np.asarray(file.convert(mode + "A" * file.has_transparency_data))
    still = not getattr(file, "is_animated", False)
    if file.mode == "P" and still and (pixels[..., 1:3] == pixels[..., :1]).all():
        return pixels[..., [0, 3]] if file.has_transparency_data else pixels[..., 0]
    return pixels


def cmyk_to_srgb(image: Image.Image, profile: bytes | None) -> np.ndarray:
    from PIL import ImageCms

    if profile:
        try:
            source, srgb = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            return np.asarray(ImageCms.profileToProfile(image, source, srgb, outputMode="RGB"))
        except ImageCms.PyCMSError:
            pass  # a profile that is not CMYK says nothing about these inks
    return np.asarray(image.convert("RGB"))


def _jpeg_tables(file: Any) -> dict[str, Any]:
    if any(component[3] not in file.quantization for component in file.layer):
        return {}  # lossless JPEG has none
    tables = [file.quantization[component[3]] for component in file.layer]
    (_, across, down, _), (_, chroma_across, chroma_down, _) = file.layer[0], file.layer[-1]
    return {
        "jpeg_tables": torch.tensor(tables, dtype=torch.float32).reshape(-1, 8, 8),
        "jpeg_subsampling": (max(down // chroma_down, 1), max(across // chroma_across, 1)),
    }


def _image(frame: Frame) -> Image.Image:
    return Image.fromarray(frame.pixels[..., 0] if frame.pixels.shape[2] == 1 else frame.pixels)


def _dpi(frame: Frame) -> dict[str, Any]:
    dpi = frame.metadata.dpi
    return {"dpi": dpi} if dpi and min(dpi) >= 1 and max(dpi) < 65535 else {}


def encode_jpeg(path: Path, frame: Frame, quality: int, name: object) -> None:
    metadata = frame.metadata
    exif, xmp = metadata.exif.block(), metadata.xmp or b""
    if len(exif) > _SEGMENT:
        exif = metadata.exif.without(MAKER_NOTE).block()
        part = "EXIF data" if len(exif) > _SEGMENT else "EXIF maker note"
        warn(name, f"the {part} is too long for JPEG, and was dropped")
    if len(xmp) > _SEGMENT:
        warn(name, "the XMP data is too long for JPEG, and was dropped")
    segments = [
        b"\xff\xe1" + (2 + len(prefix + data)).to_bytes(2, "big") + prefix + data
        for prefix, data in ((b"Exif\0\0", exif), (_XMP_PREFIX, xmp))
        if 0 < len(data) <= _SEGMENT
    ]
    options = {"icc_profile": frame.icc_profile, "extra": b"".join(segments), **_dpi(frame)}
    _image(frame).save(path, "JPEG", quality=quality, subsampling=0, **options)


def encode_bmp(path: Path, frame: Frame) -> None:
    _image(frame).save(path, "BMP", **_dpi(frame))


def encode_webp(path: Path, frames: list[Frame]) -> None:
    first = frames[0]
    options: dict[str, Any] = {
        "exif": first.metadata.exif_block(),
        "xmp": first.metadata.xmp or b"",
    }
    if len(frames) > 1:
        options |= {"save_all": True, "loop": min(first.plays, 65535), "background": (0, 0, 0, 0)}
        options["append_images"] = list(map(_image, frames[1:]))
        options["duration"] = [round(frame.duration or 0) for frame in frames]
    _image(first).save(
        path, "WEBP", lossless=True, exact=True, icc_profile=first.icc_profile, **options
    )
