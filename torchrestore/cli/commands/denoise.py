"""``torchrestore denoise``."""

import argparse

import torchrestore as tr
from torchrestore.cli.command import Commands, Process, add_image_command

# The layer, and the tile side that keeps it well under 2 GB.
_METHODS = {"tv": ("TVDenoise", 2048), "stv": ("STVDenoise", 768), "tgv": ("TGVDenoise", 768)}


def register(commands: Commands) -> None:
    parser = add_image_command(
        commands, "denoise", "remove noise", "noisy.jpg -o clean.png", _build
    )
    parser.add_argument("--method", choices=_METHODS, default="tv", help="default tv")
    parser.add_argument("--weight", type=float, help="strength; chosen from the noise by default")


def _build(args: argparse.Namespace) -> Process:
    from torchrestore.cli.job import tiled

    name, tile = _METHODS[args.method]
    layer = tiled(getattr(tr, name)(args.weight), args, tile, overlap=32)
    return lambda job: layer(job.image)
