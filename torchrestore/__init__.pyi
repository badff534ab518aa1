from . import fidelity as fidelity
from . import io as io
from . import metrics as metrics
from . import operators as operators
from . import priors as priors
from . import samples as samples
from . import solvers as solvers
from ._kernels import plain_pytorch as plain_pytorch
from .checks import ConvergenceWarning as ConvergenceWarning
from .layer import Layer as Layer
from .noise import estimate_noise as estimate_noise
from .tasks.deblur.deconvolve import Deconvolve as Deconvolve
from .tasks.denoise.stv import STVDenoise as STVDenoise
from .tasks.denoise.tgv import TGVDenoise as TGVDenoise
from .tasks.denoise.tv import TVDenoise as TVDenoise
from .tasks.smooth.l0 import L0Smooth as L0Smooth
from .tiling import Tiled as Tiled

__version__: str
