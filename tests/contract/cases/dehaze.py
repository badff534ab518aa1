from functools import partial

import torchrestore as tr
from tests.contract.case import Case

Haze = partial(Case, estimates=True)  # the airlight and the windows come from the whole image
Day = partial(Haze, setting=("strength", 0.3))
Night = partial(Haze, setting=("weight", 0.005), neutral=None, learns=("strength",))
Water = partial(Haze, channels=(3,), setting=("max_depth", 1.0))

CASES = {
    "Dehaze": Day(tr.Dehaze),
    "Dehaze-ellipsoid": Day(partial(tr.Dehaze, prior="ellipsoid")),
    "NIRDehaze": Haze(
        partial(tr.NIRDehaze, iterations=4),
        lambda y: (y, 1.5 * y[:, :1] - 0.2),
        channels=(3,),
        setting=("weight", 0.005),
        neutral=None,
    ),
    "NightDehaze": Night(tr.NightDehaze),
    "NightDehaze-source": Night(partial(tr.NightDehaze, method="source")),
    "UnderwaterDehaze": Water(tr.UnderwaterDehaze, neutral=None),
    "UnderwaterDehaze-source": Water(partial(tr.UnderwaterDehaze, method="source")),
}
