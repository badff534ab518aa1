"""``torchrestore smooth``, ``wls`` and ``detail``."""

import argparse

import torchrestore as tr
from torchrestore.cli.command import Commands, Process, add_image_command

_TILES = {"splitting": 5000, "descent": 4096, "potts": 2048, "fusion": 4096}
_TILE, _OVERLAP = 2816, 384  # a hierarchy takes about 0.5 GB per megapixel


def register(commands: Commands) -> None:
    summary = "flatten texture and keep edges"
    parser = add_image_command(commands, "smooth", summary, "photo.jpg -o flat.png", _build)
    parser.add_argument(
        "--method", choices=_TILES, help="default splitting; the others give exactly flat regions"
    )
    strength = parser.add_mutually_exclusive_group()
    strength.add_argument("--weight", type=float, default=0.01, help="strength (default 0.01)")
    strength.add_argument(
        "--fraction", type=float, help="instead, the share of pixels that keep an edge, such as 0.1"
    )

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


def _build(args: argparse.Namespace) -> Process:
    from torchrestore.cli.job import tiled

    if args.fraction is None:
        method = args.method or "splitting"
        layer = tiled(tr.L0Smooth(args.weight, method=method), args, _TILES[method], overlap=256)
    elif args.method is None:
        layer = tiled(tr.L0Project(args.fraction), args, 3072, overlap=128)
    else:
        raise ValueError("--fraction has a method of its own; drop --method")
    return lambda job: layer(job.image)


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
