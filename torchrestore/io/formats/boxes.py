"""The boxes of the ISO base media format, which holds HEIC, AVIF and JPEG XL."""

import struct
from collections.abc import Iterator


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The type and the content of each box."""
    start = 0
    while start + 8 <= len(data):
        (size, kind), header = struct.unpack_from(">I4s", data, start), 8
        if size == 1:
            (size,), header = struct.unpack_from(">Q", data, start + 8), 16
        size = size or len(data) - start
        if size < header:
            raise ValueError("a box is shorter than its header")
        yield kind, data[start + header : start + size]
        start += size


def box(kind: bytes, *content: bytes) -> bytes:
    body = b"".join(content)
    return struct.pack(">I4s", 8 + len(body), kind) + body


def exif_payload(content: bytes) -> bytes:
    """An embedded EXIF block starts with the distance to its TIFF header."""
    return content[4 + int.from_bytes(content[:4], "big") :]
