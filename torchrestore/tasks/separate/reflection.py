"""Reflections in a single photograph, taken to be fainter and more blurred than the scene."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrestore.checks import check_choice, check_count, check_number
from torchrestore.layer import Layer, batched
from torchrestore.priors import L0
from torchrestore.tasks.separate.laplacian_splitting import (
    as_mask,
    check_thresholds,
    falling,
    split_layers,
)
from torchrestore.tasks.separate.smoothness import RelativeSmoothness
from torchrestore.weights import WeightLike

_WINDOW = 384
_METHODS: dict[str, dict[str, Any]] = {
    "gentle": {
        "weight": 6.5e-4,
        "thresholds": (0.08, 0.015),
        "anchor": 1e-3,
        "offset": "shared",
        "joint": True,
    },
    "li": {},
}


class Reflection(NamedTuple):
    """A scene and what was taken from the photograph to leave it."""

    image: Tensor
    reflection: Tensor


class SuppressReflection(Layer):
    """``argmin ½‖Δx - Δy‖² + ½ anchor ‖x - y‖² + weight · #{∇x ≠ 0}`` (Arvanitopoulos 2017, ch. 4).

    It wipes out a reflection's outlines and keeps the brightness, so the ``reflection`` has both
    signs. Gradients through the threshold are straight-through estimates.

    Args:
        weight: A number, one value per image or a map (λ). More removes more of both layers.
        anchor: Holds the tones, in place of the source's few steps of gradient descent.
        thresholds: The gradient below which the first and the last step cut. The source's are
            ``(1, 2e-4)``, over 25 steps at weight 0.002.
        iterations: The number of splitting steps.
        learnable: Make the weight a positive parameter.

    >>> SuppressReflection()(torch.rand(3, 16, 16)).shape
    torch.Size([3, 16, 16])
    """

    def __init__(
        self,
        weight: float | Tensor = 0.0016,
        *,
        anchor: float = 1e-3,
        thresholds: tuple[float, float] = (0.11, 0.02),
        iterations: int = 8,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.prior = L0(weight, learnable=learnable)
        self.anchor = check_number(anchor, "anchor", at_least=0)
        count = check_count(iterations, "iterations")
        self.thresholds = falling(*check_thresholds(thresholds), count)

    def forward(self, y: Tensor, **options: Any) -> Tensor:
        """The scene. The options are those of :meth:`estimate`."""
        return self.estimate(y, **options).image

    @batched("y")
    def estimate(
        self, y: Tensor, *, weight: WeightLike = None, mask: Tensor | None = None
    ) -> Reflection:
        """``mask`` is 1 or ``True`` on the scene's edges, -1 on the reflection's, else 0."""
        level = self.prior.weight(y, weight)
        x = split_layers(y, self.prior, level, self.thresholds, self.anchor, as_mask(mask, y))
        x = x.clamp(0, 1)
        return Reflection(x, y - x)


class SeparateReflection(Layer):
    """:class:`RelativeSmoothness` with ``0 ≤ x ≤ y``, since glass adds light (Li 2015, §4.3.2).

    Args:
        weight: A number, one value per image, a map, or ``None`` for the method's own: 0.00065 and
            0.005. More removes more of both layers.
        method: ``"gentle"`` cuts only faint gradients, and holds tones and colours. ``"li"`` has
            the source's settings.
        learnable: Make the weight a positive parameter.

    >>> bool((SeparateReflection().estimate(torch.rand(3, 16, 16)).reflection >= 0).all())
    True
    """

    def __init__(
        self, weight: WeightLike = None, *, method: str = "gentle", learnable: bool = False
    ) -> None:
        super().__init__()
        settings = dict(_METHODS[check_choice(method, "method", _METHODS)])
        if weight is not None:
            settings["weight"] = weight
        self.separate = RelativeSmoothness(**settings, learnable=learnable)

    def forward(self, y: Tensor, **options: Any) -> Tensor:
        """The scene. The options are those of :meth:`estimate`."""
        return self.estimate(y, **options).image

    def estimate(
        self,
        y: Tensor,
        *,
        weight: WeightLike = None,
        mask: Tensor | None = None,
        shift: Tensor | None = None,
    ) -> Reflection:
        """Separate ``y``. The options are those of :meth:`RelativeSmoothness.estimate`."""
        return Reflection(*self.separate.estimate(y, weight=weight, mask=mask, shift=shift))

    def global_estimates(self, y: Tensor, **options: Any) -> dict[str, Any]:
        """One ``shift`` for all tiles: the mean reflection in nine windows across the image."""
        if options.get("shift") is not None:
            return {}
        weight = self.separate.prior.weight(y, options.get("weight")).mean((1, 2, 3))
        spare_rows, spare_columns = (max(0, length - _WINDOW) for length in y.shape[-2:])
        total = torch.zeros_like(y[..., :1, :1])
        for down, across in itertools.product((1 / 6, 1 / 2, 5 / 6), repeat=2):
            top, left = round(down * spare_rows), round(across * spare_columns)
            window = y[..., top : top + _WINDOW, left : left + _WINDOW]
            total = total + self.estimate(window, weight=weight).reflection.mean((2, 3), True)
        shift = -total / 9
        return {"shift": shift.mean(1, True) if self.separate.offset == "shared" else shift}
