"""``torchrestore evaluate``."""

import argparse
from pathlib import Path

from torchrestore.cli.command import Commands, add_command, add_hardware_options
from torchrestore.cli.commands.models import add_model_options


def register(commands: Commands) -> None:
    summary = "score a layer or a model on paired folders"
    example = "--inputs noisy/ --targets clean/ --layer TVDenoise --set weight=0.1"
    parser = add_command(commands, "evaluate", summary, example, _run)
    parser.add_argument("--inputs", required=True, help="the folder of degraded images")
    parser.add_argument("--targets", help="the folder of clean images, if it is another one")
    parser.add_argument("--layer", help="a layer's name, such as TVDenoise; or give --model")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a setting of the layer"
    )
    add_model_options(parser, required=False)
    parser.add_argument("--csv", type=Path, help="also write the scores to this file")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    add_hardware_options(parser)


def _run(args: argparse.Namespace) -> int:
    if (args.layer is None) == (args.model is None):
        raise ValueError("give either --layer or --model")
    if args.csv and args.csv.exists() and not args.overwrite:
        raise FileExistsError(f"{args.csv} exists; pass --overwrite to replace it")
    from torchrestore.cli.evaluate import evaluate

    return evaluate(args)
