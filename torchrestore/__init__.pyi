from . import fidelity as fidelity
from . import io as io
from . import laplacian as laplacian
from . import learned as learned
from . import metrics as metrics
from . import operators as operators
from . import priors as priors
from . import samples as samples
from . import solvers as solvers
from . import train as train
from ._kernels import plain_pytorch as plain_pytorch
from .checks import ConvergenceWarning as ConvergenceWarning
from .layer import Layer as Layer
from .learned.model_file import load as load
from .learned.model_file import save as save
from .learned.shipped import pretrained as pretrained
from .noise import estimate_noise as estimate_noise
from .tasks.deblur.deconvolve import Deconvolve as Deconvolve
from .tasks.denoise.stv import STVDenoise as STVDenoise
from .tasks.denoise.tgv import TGVDenoise as TGVDenoise
from .tasks.denoise.tv import TVDenoise as TVDenoise
from .tasks.smooth.l0 import L0Smooth as L0Smooth
from .tasks.smooth.l0_project import L0Project as L0Project
from .tasks.smooth.potts import potts_1d as potts_1d
from .tiling import Tiled as Tiled

__version__: str
