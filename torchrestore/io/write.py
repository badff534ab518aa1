"""Writing images, atomically, in the format that the suffix names."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchrestore.checks import check_image
from torchrestore.io.files import PathLike, atomic_path
from torchrestore.io.picture import Picture

DEPTHS = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".webp"), (8,)),
    **dict.fromkeys((".tif", ".tiff"), (8, 16, 32)),
    ".png": (8, 16),
    ".hdr": (32,),
}
"""The bit depths that each suffix can hold."""

WITH_ALPHA = (".png", ".tif", ".tiff", ".webp")


def check_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in DEPTHS:
        raise ValueError(f"{path}: cannot write this kind of file; use {', '.join(sorted(DEPTHS))}")
    return suffix


def write_image(
    path: PathLike,
    image: Tensor,
    *,
    bit_depth: int | None = None,
    alpha: Tensor | None = None,
    like: Picture | None = None,
    quality: int = 95,
) -> None:
    """Write a ``(C, H, W)`` grey or RGB image. Integer formats get it clamped to [0, 1].

    Args:
        bit_depth: 8, 16, or 32 for floating point. By default 8, or the depth of ``like``.
        alpha: Opacity, ``(1, H, W)``.
        like: Keep this picture's bit depth, alpha and colour profile, as far as the format can.
        quality: For JPEG. WebP is lossless.
    """
    suffix = check_suffix(path)
    image = _single(image, "image")
    if len(image) not in (1, 3):
        raise ValueError(f"image must have 1 or 3 channels, channels first, not {len(image)}")
    if not bool(image.isfinite().all()):
        raise ValueError(f"{path}: not written, because the image holds NaN or infinite pixels")
    depths = DEPTHS[suffix]
    if bit_depth is None:
        wanted = 8 if like is None else like.bit_depth
        bit_depth = wanted if wanted in depths else depths[-1]
    elif bit_depth not in depths:
        raise ValueError(f"{path}: {suffix} holds a bit_depth in {depths}, not {bit_depth}")
    if alpha is not None and suffix not in WITH_ALPHA:
        raise ValueError(f"{path}: {suffix} holds no alpha; use one of {', '.join(WITH_ALPHA)}")
    profile = None
    if like is not None:
        # A profile describes either grey or colour.
        profile = like.icc_profile if len(like.image) == len(image) else None
        if alpha is None and suffix in WITH_ALPHA and like.image.shape[1:] == image.shape[1:]:
            alpha = like.alpha
    if alpha is not None:
        alpha = _single(alpha, "alpha")
        if alpha.shape != (1, *image.shape[1:]):
            raise ValueError(f"alpha must be {(1, *image.shape[1:])}, not {tuple(alpha.shape)}")
    pixels = _samples([*image, *(() if alpha is None else alpha)], bit_depth)
    with atomic_path(path) as partial:
        _encode(partial, suffix, pixels, profile, quality)


def _single(image: Tensor, name: str) -> Tensor:
    if isinstance(image, Tensor) and image.ndim == 2:
        image = image[None]
    check_image(image, name)
    if image.ndim == 4 and len(image) > 1:
        raise ValueError(f"{name} is a batch of {len(image)}; write its images one by one")
    return image.detach().reshape(image.shape[-3:]).to("cpu", torch.float32)


def _samples(planes: list[Tensor], depth: int) -> np.ndarray:
    dtype: Any = {8: np.uint8, 16: np.uint16, 32: np.float32}[depth]
    pixels = np.empty((*planes[0].shape, len(planes)), dtype)
    for index, plane in enumerate(planes):
        values = plane if depth == 32 else plane.clamp(0, 1).mul_(2**depth - 1).round_()
        pixels[..., index] = values.numpy()
    return pixels


def _encode(
    path: Path, suffix: str, pixels: np.ndarray, profile: bytes | None, quality: int
) -> None:
    channels = pixels.shape[-1]
    squeezed = pixels[..., 0] if channels == 1 else pixels
    if suffix in (".tif", ".tiff"):
        import tifffile

        tifffile.imwrite(
            path,
            squeezed,
            photometric="rgb" if channels > 2 else "minisblack",
            planarconfig="contig" if channels > 1 else None,
            extrasamples=["unassalpha"] if channels in (2, 4) else None,
            compression="zlib",
            iccprofile=profile,
            metadata=None,
        )
    elif suffix == ".hdr":
        import imagecodecs

        radiance = np.broadcast_to(pixels, (*pixels.shape[:2], 3)).clip(min=0)
        path.write_bytes(imagecodecs.rgbe_encode(np.ascontiguousarray(radiance), header=True))
    elif suffix == ".png":
        import imagecodecs

        # Higher levels take several times as long on photographs, for a few per cent.
        path.write_bytes(_with_profile(bytes(imagecodecs.png_encode(squeezed, level=2)), profile))
    else:
        kind = {".bmp": "BMP", ".webp": "WEBP"}.get(suffix, "JPEG")
        options: Any = {"JPEG": {"quality": quality, "subsampling": 0}, "BMP": {}}.get(
            kind, {"lossless": True, "exact": True}
        )
        Image.fromarray(squeezed).save(path, kind, icc_profile=profile, **options)


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    if not profile:
        return png
    chunk = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    header_end = 33
    return png[:header_end] + framed + png[header_end:]
