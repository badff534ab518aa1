"""The error for a file that cannot be used, and the warning for a part that cannot be kept."""

import contextlib
import re
import warnings
from collections.abc import Iterator

_UNSUPPORTED = re.compile(
    r"not supported|unsupported|not implemented|cannot handle|not a known|requires the", re.I
)


class FileFormatError(ValueError):
    """A file is empty, damaged, too large or of the wrong kind. Names the file and the cause."""


class FileWarning(UserWarning):
    """Part of a file was not read, or part of a picture could not be written."""


def warn(where: object, message: str) -> None:
    warnings.warn(f"{where}: {message}", FileWarning, stacklevel=3)


def unsupported(kind: str) -> FileFormatError:
    return FileFormatError(f"{kind} is not supported; convert the file to PNG or a plain TIFF")


def check_size(width: int, height: int, limit: float | None, planes: int = 1) -> None:
    if limit is not None and width * height * planes > limit * 1e6:
        raise FileFormatError(
            f"{width}x{height}{f'x{planes}' * (planes > 1)} pixels is above the limit of "
            f"{limit:g} megapixels; raise it with max_megapixels (--max-megapixels)"
        )


@contextlib.contextmanager
def decoding(where: object) -> Iterator[None]:
    """Turn whatever a decoder raises into one :class:`FileFormatError` that names ``where``."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")  # complaints about odd metadata
            yield
    except FileFormatError as error:
        raise FileFormatError(f"{where}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each decoder has exceptions of its own
        cause = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, ImportError):
            problem = "its decoder is not installed"
        elif isinstance(error, NotImplementedError) or _UNSUPPORTED.search(cause):
            problem = "this kind of image is not supported"
        else:
            problem = "the image is truncated or damaged"
        raise FileFormatError(f"{where}: {problem} ({cause})") from error
