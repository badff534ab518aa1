"""Continuous settings beside the weight, and what keeps a release's spellings and files working."""

import functools
from collections.abc import Collection, Iterable
from typing import Any

from torch import nn

from torchrestore.checks import check_choice
from torchrestore.weights import Weight


class Fixed(float):
    """A setting that is not learned: a plain number, with the ``value`` that a weight has."""

    @property
    def value(self) -> float:
        return float(self)


def setting(number: float, learnable: bool, name: str) -> Any:
    """A positive parameter if ``learnable``. 0 switches a step off, and so stays as it is."""
    return Weight(number, learnable=True, name=name) if learnable and number > 0 else Fixed(number)


def fixed_in_version_1(layer: nn.Module, name: str, fixed: Any) -> None:
    """Let ``layer`` open a state in which only its weight was learned, as format version 1 has it.

    The setting ``name`` then becomes ``fixed`` again, so that the model computes what it did and
    its parameters still match a stored optimiser's.
    """
    layer.register_load_state_dict_pre_hook(functools.partial(_fix_if_absent, name, fixed))


def _fix_if_absent(
    name: str, fixed: Any, layer: nn.Module, state: dict[str, Any], prefix: str, *_: Any
) -> None:
    learned = [key for key in state if key.startswith(prefix) and key.endswith(".log_value")]
    if learned and f"{prefix}{name}.log_value" not in learned:
        delattr(layer, name)
        setattr(layer, name, fixed)


def check_method(method: str, choices: Collection[str], **old_spellings: str) -> str:
    """Today's name of ``method``. An error lists only ``choices``."""
    return check_choice(old_spellings.get(method, method), "method", choices)


def li_in_version_1(settings: dict[str, Any]) -> dict[str, Any]:
    """Only a file of format version 1 says ``"li"``, and it meant Eq. 4.7 as printed."""
    return settings | {"method": "literal"} if settings.get("method") == "li" else settings


def filled(defaults: Iterable[Any], *given: Any) -> list[Any]:
    """The ``given`` settings, with a method's own ``defaults`` in place of ``None``."""
    return [own if value is None else value for own, value in zip(defaults, given, strict=True)]
