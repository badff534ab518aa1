"""``torchrestore demo``."""

import argparse
from pathlib import Path

from torchrestore.cli.command import Commands, add_command


def register(commands: Commands) -> None:
    summary = "restore bundled photographs and write a before-and-after sheet"
    parser = add_command(commands, "demo", summary, "-o demo.png", _run)
    parser.add_argument(
        "-o", "--output", type=Path, help="default: demo.png, or demo-2.png and so on"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a sheet that exists")


def _run(args: argparse.Namespace) -> None:
    from torchrestore.cli.demo import run_demo
    from torchrestore.io.write import check_suffix

    output, number = args.output or Path("demo.png"), 1
    check_suffix(output)
    while output.exists() and not args.overwrite:
        if args.output:
            raise FileExistsError(f"{output} exists; pass --overwrite to replace it")
        number += 1
        output = Path(f"demo-{number}.png")
    run_demo(output)
