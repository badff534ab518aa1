"""``torchrestore smooth``."""

import argparse

import torchrestore as tr
from torchrestore.cli.command import Commands, Process, add_image_command


def register(commands: Commands) -> None:
    summary = "flatten texture and keep edges"
    parser = add_image_command(commands, "smooth", summary, "photo.jpg -o flat.png", _build)
    parser.add_argument("--weight", type=float, default=0.01, help="strength (default 0.01)")


def _build(args: argparse.Namespace) -> Process:
    from torchrestore.cli.job import tiled

    layer = tiled(tr.L0Smooth(args.weight), args, 5000, overlap=256)
    return lambda job: layer(job.image)
