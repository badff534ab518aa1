"""Finding a shake whose length is not known.

No one size suits every picture: a small kernel cannot hold a long streak, and a large one may fit
the scene in place of the blur. So several sizes start on small copies, where that is cheap, and
only those that explain the picture best go on to finer levels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrestore.tasks.deblur.kernel_search import (
    Finding,
    Pyramid,
    is_crisp,
    is_cut,
    resampled,
    verdict,
)
from torchrestore.tasks.deblur.level import Uniform
from torchrestore.tasks.deblur.regions import best_region, clipped
from torchrestore.tasks.deblur.sharpness import Spectrum

SIZES = (31, 55, 95, 151)
SMALLEST = 5
_REGION = 800
# The evidence, in nats, that a kernel must gain to earn twice the size. It is charged once for each
# level above the finest, since a kernel fits fewer pixels more easily by chance.
_TOLL = 0.012
_DOUBT = 0.05  # a candidate that is this close to the best stays in the race


class _Candidate(NamedTuple):
    pyramid: Pyramid
    weights: Tensor
    size: int
    """The side that the streak needs at full resolution."""


@torch.no_grad()
def search_any_size(y: Tensor, prior: str) -> Finding:
    """The kernel of the blur in ``(C, H, W)``, as large as its streak needs."""
    region = best_region(y, _REGION)
    room = min(region.shape[1:])
    limit = _odd(min(SIZES[-1] + 20, room / 2.5))
    sizes = [min(SIZES[0], _odd(room / 2 - 1))] + [n for n in SIZES[1:] if 3.5 * n <= room]
    pyramids = [Pyramid(region, clipped(region), n, prior, Uniform) for n in sizes]
    if pyramids[0].blank or is_crisp(best_region(y, 448), 0.13):
        return Finding(y.new_ones(1, 1, 1), "sharp")
    start = min(3 if room > 400 else 2 if room > 200 else 1, pyramids[0].top)
    race = [_Candidate(p, p.descend(p.top, start)[0], p.size) for p in pyramids]
    for coarser in range(start, 0, -1):
        if coarser < start:
            race = [c._replace(weights=_refined(c, coarser)) for c in race]
        race = [c._replace(size=_needed(c.weights, coarser, max(limit, sizes[0]))) for c in race]
        race = _ranked(race, coarser) if len(race) > 1 else race
    for candidate in race:
        finding = verdict(
            *candidate.pyramid.descend(0, 0, candidate.weights, candidate.size), region
        )
        if finding.outcome != "failed":
            break
    return finding._replace(weights=_trimmed(finding.weights))


def _refined(candidate: _Candidate, coarser: int) -> Tensor:
    return candidate.pyramid.descend(coarser, coarser, candidate.weights, candidate.size)[0]


def _ranked(race: list[_Candidate], coarser: int) -> list[_Candidate]:
    """The best candidate, and one rival if that is close and tells another story."""
    spectrum = Spectrum(race[-1].pyramid.level(coarser, max(c.size for c in race)))

    def score(candidate: _Candidate) -> float:
        # The faint end of a streak adds little evidence, yet the picture rings without it.
        toll = math.log2(candidate.size) + 1.5 * is_cut(candidate.weights)
        return spectrum.evidence(candidate.weights) - _TOLL * coarser * toll

    (best, first), *rest = sorted(((score(c), c) for c in race), key=lambda pair: -pair[0])
    rivals = [c for s, c in rest if s > best - _DOUBT and abs(c.size - first.size) > 12]
    return [first, *rivals[:1]]


def _needed(weights: Tensor, coarser: int, limit: int) -> int:
    """The side at full resolution that holds these weights, with room to grow."""
    side = _trimmed(resampled(weights, (1, *[2 * weights.shape[-1] + 1] * 2), 1.0)).shape[-1]
    return min(limit, _odd(1.1 * (side + 2) * 2 ** (coarser / 2)))


def _trimmed(weights: Tensor) -> Tensor:
    """Without the rings of zeros round the streak."""
    middle = weights.shape[-1] // 2
    reach = int((weights[0].nonzero() - middle).abs().max())
    return weights[:, middle - reach : middle + reach + 1, middle - reach : middle + reach + 1]


def _odd(side: float) -> int:
    return max(SMALLEST, int(side) | 1)
