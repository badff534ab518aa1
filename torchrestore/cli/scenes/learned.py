"""The shipped networks."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import Scene, square, with_noise
from torchrestore.train.corruptions import Snow


def scenes() -> Iterator[Scene]:
    clean, denoise = square("astronaut"), tr.pretrained("denoise")
    noisy = with_noise(clean, 0.1)
    yield Scene('pretrained("denoise")', noisy, lambda: denoise(noisy), clean)

    cat, clear = square("cat"), tr.pretrained("snow")
    snowy = Snow(2)(cat)
    yield Scene('pretrained("snow")', snowy, lambda: clear(snowy), cat)
