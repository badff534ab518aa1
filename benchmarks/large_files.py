"""The commands on a 24-megapixel photograph."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from torch.nn import functional as F

import torchrestore as tr
from benchmarks.harness import Row, benchmark, with_noise


def run_command(*words: object) -> tuple[float, float]:
    """The seconds and peak GB of one command, start-up and files included."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "torchrestore", *map(str, words), "--quiet"])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"torchrestore {words[0]} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def write_large_photograph(path: Path) -> None:
    large = F.interpolate(tr.samples.photograph("motorcycle")[None], (4000, 6000), mode="bicubic")
    tr.io.write_image(path, with_noise(large, 0.05))


@benchmark("24 megapixels", timed=True)
def large_files():
    """Whole commands from a 6000×4000 JPEG (`motorcycle` enlarged, with noise of 0.05) to a PNG:
    wall time and peak resident memory, start-up and files included."""
    with tempfile.TemporaryDirectory() as name:
        source, kernel = Path(name, "large.jpg"), Path(name, "kernel.npy")
        write_large_photograph(source)
        tr.io.write_kernel(kernel, tr.operators.shake_kernel(21, torch.Generator().manual_seed(0)))
        commands = {
            "denoise": ([], "20 s, 3 GB"),
            "deblur --kernel": ([kernel], "3 GB"),
            "restore --model denoise": ([], "3 GB"),
        }
        for command, (rest, target) in commands.items():
            files = [source, "-o", Path(name, "out.png"), "--overwrite"]
            elapsed, memory = run_command(*command.split(), *rest, *files)
            yield Row(f"`{command}`", f"{elapsed:.0f} s, {memory:.1f} GB")
