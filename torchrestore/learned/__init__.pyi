from .networks import LumaChromaNet as LumaChromaNet
from .networks import PatchMLP as PatchMLP
from .networks import ResidualCNN as ResidualCNN
from .networks import UNet as UNet
from .shipped import pretrained_names as pretrained_names
from .unrolled import LearnedDeconvolve as LearnedDeconvolve
from .unrolled import LearnedDenoise as LearnedDenoise
