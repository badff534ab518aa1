"""A reflection, and the shading of a surface."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square
from torchrestore.tasks.separate.synthetic import two_layers


def scenes() -> Iterator[Scene]:
    scene, reflection = two_layers(square("motorcycle"), square("astronaut"), 5.0)
    mixed = scene + reflection
    yield Scene("SeparateReflection", mixed, lambda: tr.SeparateReflection()(mixed), scene)

    coffee = square("coffee")
    yield Scene("IntrinsicImage", coffee, lambda: tr.IntrinsicImage()(coffee**2.2) ** (1 / 2.2))
