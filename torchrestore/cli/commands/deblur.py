"""``torchrestore deblur``."""

import argparse
from pathlib import Path

import torchrestore as tr
from torchrestore.cli.command import Commands, Process, add_image_command


def register(commands: Commands) -> None:
    example = "blurry.png --kernel kernel.txt -o sharp.png"
    parser = add_image_command(commands, "deblur", "remove blur", example, _build)
    parser.add_argument("--kernel", type=Path, required=True, help="an image, .npy or text")
    parser.add_argument(
        "--prior",
        choices=("tv+hessian", "tv", "stv", "hyper-laplacian"),
        default="tv+hessian",
        help="default tv+hessian",
    )
    parser.add_argument("--weight", type=float, help="strength; chosen from the noise by default")


def _build(args: argparse.Namespace) -> Process:
    from torchrestore.cli.job import tiled

    kernel = tr.io.read_kernel(args.kernel)
    overlap = max(64, 4 * max(kernel.shape))
    layer = tiled(tr.Deconvolve(args.weight, prior=args.prior), args, 768, overlap)
    return lambda job: layer(job.image, kernel)
