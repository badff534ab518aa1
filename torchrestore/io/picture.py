"""An image with what its file said about it."""

from typing import NamedTuple

from torch import Tensor


class Picture(NamedTuple):
    """What :func:`read_picture` returns. Pass it to :func:`write_image` as ``like``."""

    image: Tensor
    """``(1, H, W)`` or ``(3, H, W)``, float32, upright."""
    alpha: Tensor | None = None
    """``(1, H, W)``, not multiplied into the image."""
    bit_depth: int = 8
    """8, 16, or 32 for floating point."""
    icc_profile: bytes | None = None
    orientation: int = 1
    """The EXIF orientation that was applied to make the image upright."""
    jpeg_tables: Tensor | None = None
    """A JPEG's quantisation table per component, ``(components, 8, 8)``, as stored."""
    jpeg_subsampling: tuple[int, int] = (1, 1)
    """A JPEG's luma samples per chroma sample, down and across, as stored."""


def upright(image: Tensor, orientation: int) -> Tensor:
    """Turn stored pixels as their EXIF orientation says."""
    return _flip(image.mT if orientation > 4 else image, orientation)


def as_stored(image: Tensor, orientation: int) -> Tensor:
    """Undo :func:`upright`, which puts a JPEG's 8×8 grid back at the top left corner."""
    image = _flip(image, orientation)
    return image.mT if orientation > 4 else image


def _flip(image: Tensor, orientation: int) -> Tensor:
    axes = {2: [-1], 3: [-2, -1], 4: [-2], 6: [-1], 7: [-2, -1], 8: [-2]}.get(orientation)
    return image.flip(axes) if axes else image
