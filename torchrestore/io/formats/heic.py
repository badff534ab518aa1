"""HEIC, as phones and cameras write it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchrestore.io.color_space import ColorSpace
from torchrestore.io.errors import check_size
from torchrestore.io.exif import Exif
from torchrestore.io.frame import Frame
from torchrestore.io.metadata import PREMULTIPLIED, Metadata, Storage

BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


def decode(path: Path, limit: float | None) -> Iterator[Frame]:
    import pi_heif

    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    for image in sorted(file, key=lambda image: not image.info["primary"]):
        check_size(image.size[0], image.size[1], limit)
        info, codes = image.info, image.info.get("nclx_profile")
        color = ColorSpace()
        if codes:
            color = ColorSpace.coded(codes["color_primaries"], codes["transfer_characteristics"])
        storage = Storage(extras=(PREMULTIPLIED,)) if image.premultiplied_alpha else None
        metadata = Metadata.of(
            Exif.parse(info["exif"]), info.get("xmp"), color=color, storage=storage
        )
        # The decoder has turned the pixels as the container says. EXIF only repeats that.
        metadata = metadata.upright(metadata.orientation)
        pixels, maximum = np.array(image), 2 ** info["bit_depth"] - 1
        yield Frame(pixels, metadata, info.get("icc_profile"), maximum=maximum, count=len(file))
