"""The demo: degrade bundled photographs, restore them, and lay the results out on a sheet."""

import importlib
import pkgutil
import time
from pathlib import Path

import torch

from torchrestore import io, metrics
from torchrestore.cli import scenes
from torchrestore.cli.sheet import captioned, grid


def run_demo(output: Path) -> None:
    panels = []
    print(f"{'task':<28}{'input dB':>9}{'result dB':>11}{'seconds':>9}")
    for module in pkgutil.iter_modules(scenes.__path__):
        for scene in importlib.import_module(f"{scenes.__name__}.{module.name}").scenes():
            with torch.inference_mode():
                scene.restore()  # the first call may compile kernels
                start = time.perf_counter()
                result = scene.restore()
                elapsed = time.perf_counter() - start
            scores = ["", ""]
            if scene.truth is not None:
                scores = [f"{metrics.psnr(x, scene.truth):.1f}" for x in (scene.before, result)]
            print(f"{scene.title:<28}{scores[0]:>9}{scores[1]:>11}{elapsed:>9.3f}", flush=True)
            labels = ("input", scene.title)
            for image, label, score in zip((scene.before, result), labels, scores, strict=True):
                panels.append(captioned(image, f"{label}, {score} dB" if score else label))
    io.write_image(output, grid(panels, columns=6))
    print(f"wrote {output}")
