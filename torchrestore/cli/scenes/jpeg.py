"""JPEG artifacts, removed alone and under a tone curve."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square
from torchrestore.operators.jpeg import compress


def scenes() -> Iterator[Scene]:
    clean = square("astronaut")
    small = compress(clean, 10)
    yield Scene("pretrained deblock", small, lambda: tr.pretrained("deblock")(small), clean)

    # Shown before: the curve alone, which is what the two layers improve on.
    dark = compress(clean**2, 50)
    yield Scene("JPEGEnhance", dark.sqrt(), lambda: tr.JPEGEnhance(0.5)(dark), clean)
    name = "deblock-dictionary"
    yield Scene("DictionaryDeblock", dark.sqrt(), lambda: tr.pretrained(name)(dark), clean)
