from functools import partial

import torchrestore as tr
from tests.contract.case import Case

# The airlight and the windows come from the whole image.
Global = partial(Case, local=False)

CASES = {
    "Dehaze": Global(tr.Dehaze),
    "Dehaze-ellipsoid": Global(partial(tr.Dehaze, prior="ellipsoid")),
    "NIRDehaze": Global(
        partial(tr.NIRDehaze, iterations=4),
        lambda y: (y, 1.5 * y[:, :1] - 0.2),
        channels=(3,),
        weighted=partial(tr.NIRDehaze, iterations=4),
        weight=0.005,
        identity_at_zero=False,
    ),
    "NightDehaze": Global(
        tr.NightDehaze, weighted=tr.NightDehaze, weight=0.005, identity_at_zero=False
    ),
    "NightDehaze-li": Global(partial(tr.NightDehaze, method="li")),
    "UnderwaterDehaze": Global(tr.UnderwaterDehaze, channels=(3,)),
    "UnderwaterDehaze-cho": Global(partial(tr.UnderwaterDehaze, balance=False), channels=(3,)),
}
