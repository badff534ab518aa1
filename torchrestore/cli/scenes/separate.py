"""Reflections in one photograph."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square
from torchrestore.tasks.separate.synthetic import two_layers
from torchrestore.train.corruptions import Reflection


def scenes() -> Iterator[Scene]:
    dim, model = 0.8 * square("coffee") ** 1.3, tr.pretrained("reflection")
    glazed = Reflection(strength=0.14, blur=0.015, uneven=1)(dim, seed=1)
    yield Scene('pretrained("reflection")', glazed, lambda: model(glazed), dim)

    scene, reflection = two_layers(square("motorcycle"), square("astronaut"), 5.0)
    mixed = scene + reflection
    yield Scene("SeparateReflection", mixed, lambda: tr.SeparateReflection()(mixed), scene)

    cup, outlines = two_layers(square("coffee"), square("astronaut"), 2.0)
    behind = cup + outlines
    yield Scene("SuppressReflection", behind, lambda: tr.SuppressReflection()(behind), cup)
