"""Pictures that put images beside each other."""

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional as F

_GAP = 6


def _rgb(image: Tensor) -> Tensor:
    return image.detach().float().cpu().clamp(0, 1).expand(3, -1, -1)


def side_by_side(*images: Tensor) -> Tensor:
    """``(C, H, W)`` images in a row, on white."""
    height = max(image.shape[1] for image in images)
    padded = [F.pad(_rgb(x), (0, _GAP, 0, height - x.shape[1]), value=1.0) for x in images]
    return torch.cat(padded, 2)[..., :-_GAP]


def grid(images: list[Tensor], columns: int) -> Tensor:
    rows = [side_by_side(*images[i : i + columns]).mT for i in range(0, len(images), columns)]
    return side_by_side(*rows).mT


def captioned(image: Tensor, text: str) -> Tensor:
    strip = Image.new("L", (image.shape[2], 22), 255)
    ImageDraw.Draw(strip).text((2, 3), text, fill=0, font=ImageFont.load_default(14))
    return torch.cat([_rgb(torch.from_numpy(np.array(strip))[None] / 255), _rgb(image)], 1)
