from . import corruptions as corruptions
from .data import CleanImages as CleanImages
from .data import PairedImages as PairedImages
from .module import Restoration as Restoration
from .pairing import find_pairs as find_pairs
