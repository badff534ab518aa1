"""Declaring commands, and the options that all image commands share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

    from torchrestore.cli.job import Job

Commands = Any  # argparse has no public name for what add_subparsers returns
Process = Callable[["Job"], "Tensor"]


def add_command(
    commands: Commands,
    name: str,
    summary: str,
    example: str,
    run: Callable[[argparse.Namespace], int | None],
) -> argparse.ArgumentParser:
    """Add a command. ``example`` is what follows its name on a typical command line."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"example:\n  torchrestore {name} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    return parser


def add_image_command(
    commands: Commands,
    name: str,
    summary: str,
    example: str,
    build: Callable[[argparse.Namespace], Process],
    *,
    stack: bool = False,
) -> argparse.ArgumentParser:
    """Add a command that turns each input image into one output image.

    ``build(args)`` runs once, and returns the function that turns a :class:`Job` into its result.
    With ``stack``, all the inputs together (views, bands) make one job.
    """

    def run(args: argparse.Namespace) -> int:
        from torchrestore.cli.batch import run_batch

        return run_batch(args, build, stack=stack)

    parser = add_command(commands, name, summary, example, run)
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files or folders")
    parser.add_argument(
        "-o", "--output", required=True, help="a file, or a folder for several inputs"
    )
    group = parser.add_argument_group("files and hardware")
    group.add_argument(
        "--format",
        metavar="SUFFIX",
        help="for a folder; by default the input's, but png for JPEG, HEIC and raw",
    )
    group.add_argument("--overwrite", action="store_true", help="replace files that exist")
    group.add_argument(
        "--compare", action="store_true", help="also write NAME.compare.png: before beside after"
    )
    group.add_argument(
        "--strip-metadata", action="store_true", help="drop resolution, gamma, cICP, EXIF and XMP"
    )
    add_hardware_options(group)
    return parser


def add_hardware_options(group: Any) -> None:
    group.add_argument("--device", default="cpu", help="such as cpu, cuda or cuda:1 (default cpu)")
    group.add_argument(
        "--tile",
        type=int,
        metavar="PIXELS",
        help="tile side, 0 for none; automatic by default. A method that needs the whole image "
        "says so",
    )
    group.add_argument(
        "--max-megapixels",
        type=float,
        default=250.0,
        metavar="N",
        help="refuse larger files before decoding them (default 250)",
    )
    group.add_argument("--quiet", action="store_true", help="show no progress")
