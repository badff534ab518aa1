"""Telling the user, in one line, what went wrong."""

from pathlib import Path

USER_ERRORS = (ValueError, OSError, MemoryError)
"""Errors that get one line and no traceback."""


def describe(error: BaseException, source: Path | None = None) -> str:
    """One line on what went wrong, naming ``source`` if the error does not."""
    line = " ".join(str(error).splitlines()) or type(error).__name__
    if isinstance(error, OSError) and error.filename and error.strerror:
        line = f"{error.filename}: {error.strerror}"
    return line if source is None or str(source) in line else f"{source}: {line}"
