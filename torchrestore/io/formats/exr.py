"""OpenEXR."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchrestore.io.errors import check_size, unsupported, warn
from torchrestore.io.frame import Frame, premultiplied
from torchrestore.io.metadata import Metadata

MAGIC = b"v/1\x01"
_LAYOUT = ("channels", "compression", "lineOrder", "type", "tiles", "chunkCount", "version")
_WINDOWS = ("dataWindow", "displayWindow")


def decode(path: Path, limit: float | None) -> Iterator[Frame]:
    import OpenEXR

    for part in OpenEXR.File(os.fspath(path), header_only=True).parts:
        first, last = part.header["dataWindow"]
        width, height = (int(b) - int(a) + 1 for a, b in zip(first, last, strict=True))
        check_size(width, height, limit)
        if "deep" in str(part.header.get("type")):
            raise unsupported("deep OpenEXR")
        if {"RY", "BY"} & {channel.name for channel in part.header["channels"]}:
            raise unsupported("OpenEXR in luminance and chroma")
    parts = OpenEXR.File(os.fspath(path), separate_channels=True).parts
    if not parts:
        raise EOFError("its pixel data cannot be read")
    for part in parts:
        names, colors = _picture_channels(list(part.channels))
        if others := sorted(set(part.channels) - set(names)):
            warn(
                path,
                f"the channels {', '.join(others)} are not part of the picture, and were left out",
            )
        planes = [part.channels[name].pixels for name in names]
        pixels = np.stack(planes, -1)
        pixels = pixels if pixels.dtype == np.float16 else pixels.astype(np.float32, copy=False)
        header: dict[str, Any] = {
            name: value
            for name, value in part.header.items()
            if name not in _LAYOUT and isinstance(value, str | int | float | tuple | np.ndarray)
        }
        storage = premultiplied(pixels) if len(names) > colors else None
        density, aspect = header.pop("xDensity", None), header.get("pixelAspectRatio", 1)
        resolution = (density, density * aspect) if density else None
        metadata = Metadata(resolution, native={"exr": header}, storage=storage)
        yield Frame(pixels, metadata, count=len(parts), channel=(part.part_index,))


def _picture_channels(names: list[str]) -> tuple[list[str], int]:
    """Those of the plain layer, or else of a renderer's combined one, or else of the first."""
    layers = sorted({name[: name.rfind(".") + 1] for name in names})
    for layer in sorted(layers, key=lambda layer: (layer != "", "Combined" not in layer)):
        for colors in ("RGB", "Y"):
            if all(layer + color in names for color in colors):
                return [layer + c for c in colors + "A" if layer + c in names], len(colors)
    if len(names) > 1:
        raise unsupported(f"OpenEXR with the channels {', '.join(names[:8])}")
    return names, 1


def encode(path: Path, frame: Frame) -> None:
    import OpenEXR

    metadata, pixels = frame.metadata, frame.pixels
    header: dict[str, Any] = dict(metadata.native.get("exr", {}))
    first, last = header.get("dataWindow", ((0, 0), (-1, -1)))
    if (last[1] - first[1] + 1, last[0] - first[0] + 1) != pixels.shape[:2]:
        header = {name: value for name, value in header.items() if name not in _WINDOWS}
    xy = metadata.color.primaries
    if xy and metadata.color.codes[0] != 1:
        header["chromaticities"] = (*xy[2:], *xy[:2])
    if metadata.dpi:
        header["xDensity"] = metadata.dpi[0]
    header |= {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    names = ("RGB" if frame.storage.colors == 3 else "Y") + "A" * len(frame.storage.extras)
    channels = {name: np.ascontiguousarray(pixels[..., i]) for i, name in enumerate(names)}
    try:
        OpenEXR.File(header, channels).write(os.fspath(path))
    except RuntimeError as error:
        raise OSError(f"cannot write OpenEXR: {error}") from error
