"""Finding, decoding and safely replacing files."""

import codecs
import contextlib
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from torchrestore.io.errors import FileFormatError

PathLike = str | os.PathLike[str]
_PARTIAL = ".partial"

PLAIN_SUFFIXES = frozenset(
    ".bmp .gif .hdr .jfif .jpe .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp".split()  # noqa: SIM905
)
"""Where a camera has saved a picture as one of these and as HEIC or raw, these come first."""
RAW_SUFFIXES = frozenset(
    ".3fr .arw .cr2 .cr3 .crw .dcr .dng .erf .iiq .kdc .mef .mos .mrw .nef .nrw .orf .pef .raf "  # noqa: SIM905
    ".rw2 .rwl .sr2 .srf .srw".split()
)
IMAGE_SUFFIXES = (
    PLAIN_SUFFIXES
    | RAW_SUFFIXES
    | {".apng", ".avif", ".exr", ".heic", ".heif", ".hif", ".jp2", ".jxl"}
)


def is_plain(path: Path) -> bool:
    return path.suffix.lower() in PLAIN_SUFFIXES


def without_twins(paths: list[Path]) -> list[Path]:
    """Without each HEIC, raw or such file that has a plain one of the same name beside it."""
    plain = {str(path.with_suffix("")).casefold() for path in paths if is_plain(path)}
    return [p for p in paths if is_plain(p) or str(p.with_suffix("")).casefold() not in plain]


def find_images(folder: PathLike) -> list[Path]:
    """The image files in ``folder`` and below it, sorted, without hidden files and folders."""
    return survey(folder)[0]


def survey(folder: PathLike) -> tuple[list[Path], dict[Path, str]]:
    """The images below ``folder``, and why each other entry, hidden litter aside, is none."""
    found, passed = [], {}

    def unreadable(error: OSError) -> None:
        passed[Path(error.filename)] = error.strerror or "cannot be read"

    for root, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        here = Path(root)
        loops = {here.resolve(), *(parent.resolve() for parent in here.parents)}
        hidden = [name for name in folders if name.startswith((".", "__MACOSX"))]
        passed |= {here / name: "a hidden folder" for name in hidden if name.startswith(".")}
        folders[:] = [n for n in folders if n not in hidden and (here / n).resolve() not in loops]
        for path in (here / name for name in names):
            is_image = path.suffix.lower() in IMAGE_SUFFIXES
            if not path.name.startswith("."):
                if is_image:
                    found.append(path)
                else:
                    passed[path] = "not named as an image"
            elif is_image and not path.name.startswith("._") and _PARTIAL not in path.name:
                passed[path] = "hidden"
    return sorted(found), dict(sorted(passed.items()))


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
    """Yield a hidden path beside ``path``, and move it there only if the block succeeds.

    The data is on the disk before the move. A file that is replaced keeps its permissions, and a
    symbolic link keeps pointing at it.
    """
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        old = os.stat(path)
    except FileNotFoundError:
        old = None
    special = old is not None and not stat.S_ISREG(old.st_mode)  # a pipe or a device stays one
    folder = Path(tempfile.gettempdir()) if special else target.parent
    partial = folder / f".{uuid.uuid4().hex[:12]}{_PARTIAL}{Path(path).suffix}"
    try:
        if old is not None:
            partial.touch(0o600)  # a private file is never open to others, even while it is written
        yield partial
        if special:
            with open(partial, "rb") as source, open(path, "wb") as sink:
                shutil.copyfileobj(source, sink)
            return
        _sync(partial, os.O_RDWR)
        if old is not None:
            _inherit(partial, old)
        os.replace(partial, target)
        with contextlib.suppress(OSError):  # Windows cannot open a folder
            _sync(folder, os.O_RDONLY)
    except OSError as error:
        if str(error.filename) == str(partial):
            error.filename, error.filename2 = os.fspath(path), None
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _inherit(path: Path, old: os.stat_result) -> None:
    """Only root may give a file away, Windows has no owners, and a memory card has no modes."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(path, *owner)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))
