"""The shipped networks."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square
from torchrestore.train.corruptions import CameraNoise, Cracks, Snow


def scenes() -> Iterator[Scene]:
    clean, denoise = square("astronaut"), tr.Denoise()
    noisy = CameraNoise(0.05, jpeg=0)(clean, seed=2)
    yield Scene("Denoise", noisy, lambda: denoise(noisy), clean)

    cracked, mend = Cracks(2, dark=0)(clean), tr.pretrained("scratches")
    yield Scene('pretrained("scratches")', cracked, lambda: mend(cracked), clean)

    cat, clear = square("cat"), tr.pretrained("snow")
    snowy = Snow(2)(cat)
    yield Scene('pretrained("snow")', snowy, lambda: clear(snowy), cat)
