"""The error for a file that cannot be used."""


class FileFormatError(ValueError):
    """A file is empty, damaged, too large or of the wrong kind. Names the file and the cause."""
