"""Finding, decoding and safely replacing files."""

import codecs
import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from torchrestore.io.errors import FileFormatError

PathLike = str | os.PathLike[str]

IMAGE_SUFFIXES = frozenset(
    ".bmp .gif .hdr .jfif .jpe .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp".split()  # noqa: SIM905
)


def find_images(folder: PathLike) -> list[Path]:
    """The image files in ``folder`` and below it, sorted, without hidden files and folders."""
    found = []
    for root, folders, names in os.walk(folder, followlinks=True):
        here = Path(root)
        loops = {here.resolve(), *(parent.resolve() for parent in here.parents)}
        folders[:] = [
            name
            for name in folders
            if not name.startswith((".", "__MACOSX")) and (here / name).resolve() not in loops
        ]
        visible = [here / name for name in names if not name.startswith(".")]
        found += [path for path in visible if path.suffix.lower() in IMAGE_SUFFIXES]
    return sorted(found)


def read_text(path: PathLike) -> str:
    """Decode a text file by its byte-order mark, or as UTF-8, with Unix line ends."""
    data = Path(path).read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise FileFormatError(f"{path}: line {line} is not UTF-8 text; save it as UTF-8") from error
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path beside ``path``, and move it there only if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{target.suffix}")
    try:
        yield partial
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
