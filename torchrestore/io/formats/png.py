"""PNG and animated PNG, with their chunks of metadata."""

import contextlib
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchrestore.io.color_space import ColorSpace
from torchrestore.io.errors import check_size
from torchrestore.io.exif import Exif
from torchrestore.io.formats import pillow
from torchrestore.io.frame import Frame
from torchrestore.io.metadata import CENTIMETRE, RATIO, Metadata

MAGIC = b"\x89PNG\r\n\x1a\n"
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_COLOR = (b"sRGB", b"mDCV", b"cLLI")
_XMP, _RAW_PROFILE = b"XML:com.adobe.xmp", b"Raw profile type "

Chunk = tuple[bytes, bytes]


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    view, start = memoryview(data), len(MAGIC)
    while start + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        if kind == b"IEND":
            return
        yield kind, view[start + 8 : start + 8 + length]
        start += length + 12


def decode(path: Path, limit: float | None) -> Iterator[Frame]:
    data = path.read_bytes()
    metadata = _metadata([(k, bytes(v)) for k, v in _chunks(data) if k not in (b"IDAT", b"fdAT")])
    with pillow.open_file(path) as file:
        # An animation may have a poster for viewers that show no animations.
        numbers = range(bool(file.info.get("default_image")) and file.n_frames > 1, file.n_frames)
        profile, plays, deep = file.info.get("icc_profile") or None, file.info.get("loop", 0), None
        check_size(file.size[0], file.size[1], limit)
        if file.mode != "P" and data[24] != 8:
            import imagecodecs  # Pillow cuts colour to 8 bits, and misses colour keys below 8

            if len(numbers) == 1:
                deep = imagecodecs.png_decode(data)[None]
            elif data[24] == 16:
                check_size(file.size[0], file.size[1], limit, len(numbers))
                deep = imagecodecs.apng_decode(data)[-len(numbers) :]
        for index, number in enumerate(numbers):
            file.seek(number)
            pixels = pillow.as_array(file) if deep is None else deep[index]
            frame = Frame(pixels, metadata, profile, metadata.orientation, count=len(numbers))
            if len(numbers) > 1:
                frame.duration, frame.plays = file.info.get("duration", 0), plays
            yield frame


def _text(kind: bytes, body: bytes) -> bytes:
    text, packed = body.partition(b"\0")[2], kind == b"zTXt"
    if kind == b"iTXt":
        text, packed = text[2:].split(b"\0", 2)[2], text[0] == 1
    return zlib.decompressobj().decompress(text[kind == b"zTXt" :], 64 << 20) if packed else text


def _metadata(chunks: list[Chunk]) -> Metadata:
    named, texts = dict(chunks), []
    exif, xmp = named.get(b"eXIf"), None
    for kind, body in chunks:
        keyword = body.partition(b"\0")[0]
        with contextlib.suppress(ValueError, IndexError, zlib.error):
            if kind in _TEXT and keyword == _XMP:
                xmp = _text(kind, body)
            elif kind in _TEXT and keyword in (_RAW_PROFILE + b"exif", _RAW_PROFILE + b"APP1"):
                # ImageMagick's: a name, a length, and hexadecimal digits.
                exif = exif or bytes.fromhex(b"".join(_text(kind, body).split()[2:]).decode())
            elif kind in _TEXT and not keyword.startswith((b"exif:", b"Thumb::")):
                texts.append((kind, body))

    def fields(kind: bytes, layout: str) -> tuple[int, ...]:
        body = named.get(kind, b"")
        return struct.unpack(layout, body) if len(body) == struct.calcsize(layout) else ()

    gamma, xy, size = fields(b"gAMA", ">I"), fields(b"cHRM", ">8I"), fields(b"pHYs", ">IIB")
    color = ColorSpace(
        gamma[0] / 1e5 if any(gamma) else None,
        tuple(value / 1e5 for value in xy) or None,
        fields(b"cICP", "4B") or None,
    )
    metric = size[2:] == (1,)
    resolution = [value / 100 if metric else value for value in size[:2]]
    native = {"png": texts, "png color": (color, [c for c in chunks if c[0] in _COLOR])}
    unit = CENTIMETRE if metric else RATIO
    return Metadata.of(Exif.parse(exif), xmp, resolution, unit, color=color, native=native)


def _described(frame: Frame) -> Iterator[Chunk]:
    metadata, color = frame.metadata, frame.metadata.color
    if color.cicp:
        yield b"cICP", bytes(color.cicp)
    if frame.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(frame.icc_profile)
    if color.gamma:
        yield b"gAMA", struct.pack(">I", round(1e5 * color.gamma))
    if color.chromaticities and min(color.chromaticities) >= 0:
        yield b"cHRM", struct.pack(">8I", *(round(1e5 * value) for value in color.chromaticities))
    stated, chunks = metadata.native.get("png color", (None, []))
    if stated == color:
        yield from (chunk for chunk in chunks if chunk[0] != b"sRGB" or not frame.icc_profile)
    if metadata.resolution:
        dpi = metadata.dpi
        size = np.round(np.divide(dpi, 0.0254) if dpi else metadata.resolution)
        if size.min() >= 1 and size.max() < 2**31:
            yield b"pHYs", struct.pack(">IIB", *size.astype(int), dpi is not None)
    if metadata.exif.tags:
        yield b"eXIf", metadata.exif.block()
    if metadata.xmp:
        yield b"iTXt", _XMP + bytes(5) + metadata.xmp
    yield from metadata.native.get("png", [])


def _content(frames: list[Frame]) -> Iterator[Chunk]:
    import imagecodecs

    sequence = 0
    for index, frame in enumerate(frames):
        pixels = frame.pixels[..., 0] if frame.pixels.shape[2] == 1 else frame.pixels
        # Higher levels take several times as long on photographs, for a few per cent.
        chunks = list(_chunks(bytes(imagecodecs.png_encode(pixels, level=2))))
        if index == 0:
            yield b"IHDR", bytes(chunks[0][1])
            yield from _described(frame)
        if len(frames) > 1:
            if index == 0:
                yield b"acTL", struct.pack(">II", len(frames), frame.plays)
            delay = round(frame.duration or 0)
            fraction = (delay, 1000) if delay < 2**16 else (min(delay // 1000, 65535), 1)
            yield b"fcTL", struct.pack(">3I8x2H2x", sequence, *pixels.shape[1::-1], *fraction)
            sequence += 1
        for body in (body for kind, body in chunks if kind == b"IDAT"):
            yield (b"fdAT", struct.pack(">I", sequence) + body) if index else (b"IDAT", bytes(body))
            sequence += index > 0
    yield b"IEND", b""


def encode(path: Path, frames: list[Frame]) -> None:
    with open(path, "wb") as file:
        file.write(MAGIC)
        for kind, body in _content(frames):
            file.write(struct.pack(">I", len(body)) + kind + body)
            file.write(struct.pack(">I", zlib.crc32(body, zlib.crc32(kind))))
