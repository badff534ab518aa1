"""Edge-preserving smoothing, and detail enhancement."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square


def scenes() -> Iterator[Scene]:
    coffee = square("coffee")
    yield Scene("L0Smooth", coffee, lambda: tr.L0Smooth()(coffee))

    cat = square("cat")
    yield Scene("L0Project", cat, lambda: tr.L0Project(0.15)(cat))
    yield Scene("WLSSmooth", cat, lambda: tr.WLSSmooth(0.3)(cat))
    yield Scene("DetailEnhance", cat, lambda: tr.DetailEnhance()(cat))
