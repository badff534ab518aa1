"""``torchrestore wls``, ``detail`` and ``colorize``."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

import torchrestore as tr
from torchrestore.cli.command import Commands, Process, add_image_command

if TYPE_CHECKING:
    from torch import Tensor

    from torchrestore.cli.job import Job

# A hierarchy takes about 0.5 GB per megapixel.
_TILE, _OVERLAP = 2816, 384
_MAX_CHROMA_PIXELS = 6.5e6


def register(commands: Commands) -> None:
    summary = "smooth texture without halos, by weighted least squares"
    parser = add_image_command(commands, "wls", summary, "photo.jpg -o smooth.png", _build_wls)
    parser.add_argument("--weight", type=float, default=1.0, help="strength (default 1)")
    parser.add_argument("--alpha", type=float, default=1.2, help="edge sharpness (default 1.2)")

    summary = "boost or soften detail, scale by scale"
    example = "photo.jpg --gains 3,2,1 -o crisp.png"
    parser = add_image_command(commands, "detail", summary, example, _build_detail)
    parser.add_argument(
        "--gains",
        type=_gains,
        default=(2.0, 2.0, 1.5),
        metavar="A,B,...",
        help="a factor per scale, finest first (default 2,2,1.5)",
    )
    parser.add_argument(
        "--weight", type=float, default=0.05, help="smoothing of the finest scale (default 0.05)"
    )

    summary = "colour a grey image from scribbles"
    example = "grey.png --scribbles marked.png -o colour.png"
    parser = add_image_command(commands, "colorize", summary, example, _build_colorize)
    parser.add_argument(
        "--scribbles",
        type=Path,
        required=True,
        help="a copy with strokes painted on, or strokes on transparency; or a folder of them",
    )
    parser.add_argument("--mask", type=Path, help="white on the strokes; found by default")
    parser.add_argument(
        "--threshold",
        type=float,
        default=0.04,
        help="the difference from the input that marks a stroke (default 0.04)",
    )
    parser.add_argument(
        "--contrast", type=float, default=0.004, help="raise it for grain (default 0.004)"
    )


def _gains(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 3,2,1, not {text!r}") from None


def _build_wls(args: argparse.Namespace) -> Process:
    from torchrestore.cli.job import tiled

    layer = tiled(tr.WLSSmooth(args.weight, args.alpha), args, _TILE, _OVERLAP)
    return lambda job: layer(job.image)


def _build_detail(args: argparse.Namespace) -> Process:
    from torchrestore.cli.job import tiled

    layer = tiled(tr.DetailEnhance(args.gains, args.weight), args, _TILE, _OVERLAP)
    return lambda job: layer(job.image)


def _build_colorize(args: argparse.Namespace) -> Process:
    from torchrestore.checks import check_number

    check_number(args.threshold, "--threshold", at_least=0)
    check_number(args.contrast, "--contrast", above=0)

    def process(job: Job) -> Tensor:
        # Colour crosses the whole image, so a large one is reduced instead of tiled.
        subsample = math.ceil(math.sqrt(job.image[0].numel() / _MAX_CHROMA_PIXELS))
        return tr.Colorize(contrast=args.contrast, subsample=subsample)(job.image, *_strokes(job))

    return process


def _strokes(job: Job) -> tuple[Tensor, Tensor]:
    """The scribbles and their mask: from ``--mask``, their transparency, or what was painted."""
    args, path = job.args, job.partner(job.args.scribbles)
    picture = tr.io.read_picture(path, max_megapixels=args.max_megapixels)
    scribbles = picture.image.to(job.device).expand(3, -1, -1)
    if scribbles.shape[1:] != job.image.shape[1:]:
        sizes = [f"{image.shape[2]}x{image.shape[1]}" for image in (scribbles, job.image)]
        raise ValueError(f"{path} is {sizes[0]}, but the input is {sizes[1]}")
    if args.mask is not None:
        mask = job.read(args.mask).mean(0) > 0.5
    else:
        mask = (scribbles - job.image).abs().amax(0) > args.threshold
        if picture.alpha is not None:
            mask &= picture.alpha.to(job.device).reshape(mask.shape) > 0.5
    if not mask.any():
        raise ValueError(f"found no strokes in {args.mask or path}")
    return scribbles, mask
