"""Running an image command over files and folders."""

import argparse
import collections
import os
import sys
from collections.abc import Callable
from pathlib import Path

import torch
from tqdm import tqdm

from torchrestore import io
from torchrestore.cli.job import Job, is_tiled
from torchrestore.cli.messages import USER_ERRORS, describe
from torchrestore.cli.sheet import side_by_side
from torchrestore.io.write import DEPTHS, WITH_ALPHA, check_suffix

Process = Callable[[Job], torch.Tensor]

_LOSSY = (".jpg", ".jpeg", ".jpe", ".jfif")


def run_batch(
    args: argparse.Namespace, build: Callable[[argparse.Namespace], Process], *, stack: bool
) -> int:
    jobs, to_folder = _plan(args, stack)
    # torchrun starts one process per share. The shares are fixed before finished files are dropped.
    jobs = jobs[int(os.environ.get("RANK", 0)) :: int(os.environ.get("WORLD_SIZE", 1))]
    todo = [job for job in jobs if args.overwrite or not job.target.exists()]
    if not to_folder and len(todo) < len(jobs):
        raise FileExistsError(f"{jobs[0].target} exists; pass --overwrite to replace it")
    process = build(args)
    failures = []
    skipped, queue = len(jobs) - len(todo), collections.deque(todo)
    del jobs, todo  # a job holds its images, so it must not outlive its turn
    total = len(queue)
    for _ in tqdm(range(total), unit="image", disable=args.quiet or not to_folder):
        job = queue.popleft()
        try:
            _run(job, process)
        except (*USER_ERRORS, torch.OutOfMemoryError) as error:
            failures.append(describe(error, job.source))
    if args.tile and total > len(failures) and not is_tiled(args):
        print(
            "torchrestore: --tile was ignored: this method needs the whole image", file=sys.stderr
        )
    for failure in failures:
        print(f"torchrestore: {failure}", file=sys.stderr)
    if not args.quiet and to_folder:
        there = f", {skipped} already there (--overwrite replaces them)" * bool(skipped)
        print(f"{total - len(failures)} written to {args.output}{there}, {len(failures)} failed")
    elif not args.quiet and total and not failures:
        print(f"wrote {args.output}")
    return 1 if failures else 0


def _run(job: Job, process: Process) -> None:
    with torch.inference_mode():
        result = process(job)
        if job.args.compare:
            io.write_image(job.beside("compare"), side_by_side(job.picture.image, result))
        if job.picture.alpha is not None and job.target.suffix.lower() not in WITH_ALPHA:
            tqdm.write(f"{job.target}: this format drops the alpha channel", file=sys.stderr)
        # Last, so that an output which exists means a job that finished.
        io.write_image(job.target, result, like=job.picture)
    job.marker.unlink(missing_ok=True)


def _plan(args: argparse.Namespace, stack: bool) -> tuple[list[Job], bool]:
    output = Path(args.output)
    named = [pair for path in args.inputs for pair in _expand(path, output)]
    several = not stack and (len(args.inputs) > 1 or args.inputs[0].is_dir())
    as_folder = output.is_dir() or args.output.endswith(("/", os.sep)) or not output.suffix
    if several and not as_folder and output.suffix.lower() in DEPTHS:
        raise ValueError(f"{output}: several inputs need a folder as --output")
    to_folder = several or as_folder
    groups = [named] if stack else [[pair] for pair in named]
    names = [group[0][1] for group in groups]
    targets = (
        [output / name for name in _output_names(names, args.format)] if to_folder else [output]
    )
    jobs = []
    for group, target in zip(groups, targets, strict=True):
        check_suffix(target)
        sources = [source for source, _ in group]
        jobs.append(Job(sources, group[0][1], target, args))
    inputs = {source.resolve() for source, _ in named}
    for target in targets:
        if target.resolve() in inputs and not args.overwrite:
            raise FileExistsError(f"{target} is an input; pass --overwrite to replace it")
    return jobs, to_folder


def _expand(path: Path, output: Path) -> list[tuple[Path, Path]]:
    """Each file that ``path`` stands for, with its name below the output folder."""
    if not path.is_dir():
        return [(path, Path(path.name))]
    files = io.find_images(path)
    if path.resolve() in output.resolve().parents:  # earlier results are no new inputs
        files = [file for file in files if not file.resolve().is_relative_to(output.resolve())]
    if not files:
        raise ValueError(f"{path}: the folder holds no images")
    return [(file, file.relative_to(path)) for file in files]


def _output_names(names: list[Path], suffix: str | None) -> list[Path]:
    def renamed(name: Path) -> Path:
        if suffix:
            return name.with_suffix("." + suffix.lstrip("."))
        kind = name.suffix.lower()
        return name if kind in DEPTHS and kind not in _LOSSY else name.with_suffix(".png")

    def clashes(paths: list[Path]) -> list[bool]:
        counts = collections.Counter(str(path).casefold() for path in paths)
        return [counts[str(path).casefold()] > 1 for path in paths]

    plain = [renamed(name) for name in names]
    # a.jpg beside a.png becomes a.jpg.png.
    unique = [
        name.with_name(name.name + new.suffix) if clash and new != name else new
        for name, new, clash in zip(names, plain, clashes(plain), strict=True)
    ]
    for name, clash in zip(unique, clashes(unique), strict=True):
        if clash:
            raise ValueError(f"two inputs would both be written to {name}; run them separately")
    return unique
