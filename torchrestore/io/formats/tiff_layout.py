"""The descriptions with which ImageJ, OME and tifffile give a TIFF's pages their axes."""

import json
import re
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np

from torchrestore.io.metadata import Storage

DESCRIPTION = 270
IMAGEJ_TAGS = (50838, 50839)
_IMAGEJ_KEYS = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "mode")
_OME_ELEMENTS = ("Image", "Pixels", "Channel", "TiffData", "UUID")
_OME_ATTRIBUTES = re.compile(
    r"ID|UUID|FileName|DimensionOrder|Type|BigEndian|Interleaved|SamplesPerPixel|IFD|PlaneCount"
    r"|(Size|First)[XYZCT]"
)
_OME_REFERENCE = re.compile(r"<((?:\w+:)?UUID)\b[^>]*>([^<]*)</\1>")


def is_structural(description: str) -> bool:
    return description.startswith(("ImageJ=", "SCIFIO=", '{"shape"')) or description.endswith(
        "OME>"
    )


@dataclass(frozen=True)
class Layout:
    """A page's part in its file's structure, and the pixels for which that holds."""

    description: str
    shape: tuple[int, ...]
    storage: Storage
    stacked: bool
    colormap: np.ndarray | None = None

    def text(self) -> str:
        """The description for a new file, which has a directory for each page and its own name."""
        text = self.description.replace('"truncated": true', '"truncated": false')
        if all(f'UUID="{match[2]}"' in text for match in _OME_REFERENCE.finditer(text)):
            return _OME_REFERENCE.sub("", text)  # they would lead a reader back to the old file
        return text

    def stripped(self) -> "Layout":
        """With the axes, but no names, dates, calibration or notes."""
        text = self.description
        if text.startswith("{"):
            text = json.dumps({k: v for k, v in json.loads(text).items() if k in ("shape", "axes")})
        elif text.endswith("OME>"):
            root = ElementTree.fromstring(text)
            for element in root.iter():
                element[:] = [e for e in element if e.tag.rpartition("}")[2] in _OME_ELEMENTS]
                element.attrib = {k: v for k, v in element.items() if _OME_ATTRIBUTES.fullmatch(k)}
            if root.tag.startswith("{"):  # readers look for the plain names
                root.set("xmlns", root.tag[1:].partition("}")[0])
                for element in root.iter():
                    element.tag = element.tag.rpartition("}")[2]
            text = '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")
        else:
            lines = text.splitlines(keepends=True)
            text = "".join(line for line in lines if line.partition("=")[0] in _IMAGEJ_KEYS)
        return replace(self, description=text)
