"""Document restoration and text lines."""

from collections.abc import Iterator

import torchrestore as tr
from torchrestore.cli.scenes import SIDE, Scene, square
from torchrestore.tasks.documents.synthetic import stained_page
from torchrestore.tasks.documents.text_lines import overlay


def scenes() -> Iterator[Scene]:
    bands, wavelengths, mark, clean, *_ = stained_page(SIDE)
    rgb = tr.bands_to_rgb(bands, wavelengths)
    yield Scene(
        "DocumentClean", rgb, lambda: tr.DocumentClean()(rgb, bands, wavelengths, mark), clean
    )

    page = square("page")
    yield Scene("TextLines", page, lambda: overlay(page, tr.TextLines().estimate(page)))
