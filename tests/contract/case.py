"""How the contract test builds and feeds a layer. The cases are in ``cases/``, by family."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Case:
    build: Callable
    """Returns a new layer; settings that make it quick are welcome."""
    arguments: Callable = lambda y: (y,)
    """The call's arguments, made from a batch of photographs, image by image."""
    channels: tuple = (3, 1)
    size: tuple = (23, 30)
    min_size: int = 1
    """Smaller images must get a ValueError that names this number."""
    differentiable: bool = True
    constant_arguments: tuple = ()
    """Positions of floating-point arguments that are discrete choices, with no gradient."""
    weighted: Callable | None = None
    """Builds the layer from ``(weight, **options)``, if it has a weight."""
    weight: float = 0.05
    identity_at_zero: bool = True
    """Whether weight 0 returns the first argument."""
    local: bool = True
    """False if estimates from the whole image rightly carry one edge's content to the other."""
    atol: float = 1e-4


def all_cases():
    cases = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent / "cases")]):
        cases.update(importlib.import_module(f"tests.contract.cases.{module.name}").CASES)
    return cases
