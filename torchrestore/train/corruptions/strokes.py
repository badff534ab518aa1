"""Snow and scratches (Krishnan 2013, §6.3.1).

Each image draws its own density and way of rasterising, so that a model learns the corruption and
not one program's pixels.
"""

import math
import random

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from torchrestore.train.corruptions.base import (
    Corruption,
    Range,
    bounds,
    log_uniform,
    rounded_count,
)


class Pen:
    """Draws opacity: on the pixel grid, or finer and averaged down; with flat or round ends."""

    def __init__(self, like: Tensor, draw: random.Random, *, fine: bool = False) -> None:
        self.scale = 3 if fine else draw.choice((1, 1, 3, 3))
        self.smooth = fine or draw.random() < 0.6
        self.round_ends = fine or draw.random() < 0.4
        self.size = (like.shape[2], like.shape[1])
        self.clear()

    def clear(self) -> None:
        self.canvas = Image.new("L", (self.size[0] * self.scale, self.size[1] * self.scale))
        self.ink = ImageDraw.Draw(self.canvas)

    def stroke(self, points: np.ndarray, width: float, opacity: float) -> None:
        path = [tuple(point) for point in (points * self.scale).tolist()]
        level, thickness = round(255 * opacity), max(1, round(width * self.scale))
        self.ink.line(path, fill=level, width=thickness)
        radius = (thickness - 1) / 2
        for x, y in (path[0], path[-1]) if self.round_ends else ():
            self.ink.ellipse((x - radius, y - radius, x + radius, y + radius), fill=level)

    def opacity(self) -> Tensor:
        resampling = Image.Resampling.BOX if self.smooth else Image.Resampling.NEAREST
        return torch.from_numpy(np.array(self.canvas.resize(self.size, resampling))) / 255


class Snow(Corruption):
    """Short white strokes at any angle.

    Args:
        density: Flakes per 1000 pixels.
        length: Of a flake, in pixels.
        width: Of a flake, in pixels.
        opacity: Of a flake.

    >>> Snow(density=5)(torch.zeros(3, 64, 64), seed=1).max()
    tensor(1.)
    """

    def __init__(
        self,
        density: Range = (0.3, 3.0),
        length: Range = (4.0, 9.0),
        width: Range = (1.5, 3.5),
        opacity: Range = 1.0,
    ) -> None:
        self.density, self.length = bounds(density, "density"), bounds(length, "length")
        self.width, self.opacity = bounds(width, "width"), bounds(opacity, "opacity")

    def corrupt(self, clean: Tensor, draw: random.Random) -> Tensor:
        pen = Pen(clean, draw)
        expected = log_uniform(draw, *self.density) * clean[0].numel() / 1000
        for _ in range(rounded_count(draw, expected)):
            centre = np.array([draw.uniform(0, side) for side in pen.size])
            angle, length = draw.uniform(0, math.pi), draw.uniform(*self.length)
            half = np.array([math.cos(angle), math.sin(angle)]) * length / 2
            ends = np.stack([centre - half, centre + half])
            pen.stroke(ends, draw.uniform(*self.width), draw.uniform(*self.opacity))
        return torch.lerp(clean, torch.ones(()), pen.opacity())


class MixedSnow(Snow):
    """:class:`Snow` whose flakes have any opacity."""

    def __init__(
        self, density: Range = (0.3, 3.0), length: Range = (4.0, 9.0), width: Range = (1.5, 3.5)
    ) -> None:
        super().__init__(density, length, width, opacity=(0.0, 1.0))


class Scratches(Corruption):
    """Cubic splines through six random points, each of its own grey level and opacity.

    Args:
        count: The curves on a picture. A crop under 400 pixels gets its part of such a picture.
        width: Of a curve, in pixels.
    """

    def __init__(self, count: Range = (3, 10), width: Range = (0.8, 3.4)) -> None:
        self.count, self.width = bounds(count, "count"), bounds(width, "width")

    def corrupt(self, clean: Tensor, draw: random.Random) -> Tensor:
        from scipy.interpolate import CubicSpline

        pen = Pen(clean, draw)
        frame = np.array(pen.size) if max(pen.size) >= 400 else np.array([400, 400])
        corner = np.array([draw.uniform(0, room) for room in frame - pen.size])
        count = rounded_count(draw, draw.uniform(*self.count))
        if count == 0:
            return clean
        knots = np.array([draw.random() for _ in range(12 * count)]).reshape(6, count, 2)
        curves = CubicSpline(np.arange(6), knots * frame - corner)(np.linspace(0, 5, 200))
        for points in curves.transpose(1, 0, 2):
            pen.clear()
            pen.stroke(points, draw.uniform(*self.width), draw.random())
            clean = torch.lerp(clean, torch.tensor(draw.random()), pen.opacity())
        return clean
