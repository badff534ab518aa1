"""Blurred reflections."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square
from torchrestore.tasks.separate.synthetic import two_layers


def scenes() -> Iterator[Scene]:
    scene, reflection = two_layers(square("motorcycle"), square("astronaut"), 5.0)
    mixed = scene + reflection
    yield Scene("SeparateReflection", mixed, lambda: tr.SeparateReflection()(mixed), scene)

    cup, outlines = two_layers(square("coffee"), square("astronaut"), 2.0)
    behind = cup + outlines
    yield Scene("SuppressReflection", behind, lambda: tr.SuppressReflection()(behind), cup)
