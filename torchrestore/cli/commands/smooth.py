"""``torchrestore smooth``."""

import argparse

import torchrestore as tr
from torchrestore.cli.command import Commands, Process, add_image_command

_TILES = {"splitting": 5000, "descent": 4096, "potts": 2048, "fusion": 4096}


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
