"""The ``torchrestore`` command. Nothing here imports torch until a command runs."""

import argparse
import importlib
import pkgutil
import sys
from collections.abc import Sequence

import torchrestore
from torchrestore.cli import commands
from torchrestore.cli.command import USER_ERRORS, describe


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchrestore",
        description="Restore photographs. Each command has its own --help.",
        epilog="example:\n  torchrestore denoise noisy.jpg -o clean.png",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=torchrestore.__version__)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    try:
        return args.run(args) or 0
    except USER_ERRORS as error:
        print(f"torchrestore: {describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchrestore: interrupted; run the same command to go on", file=sys.stderr)
        return 130
