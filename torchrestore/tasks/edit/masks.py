"""Released names, which :mod:`torchrestore.masks` holds."""

from torchrestore.masks import as_mask, both_ends  # noqa: F401
