"""One set of whole-image estimates for all the planes of a stack's channel."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

_current: contextvars.ContextVar["Channel | None"] = contextvars.ContextVar("channel", default=None)


class Channel:
    """What the layers have estimated for a channel, from a ``sample`` of its ``(C, H, W)`` planes.

    The first plane that is restored must be the first of the sample.
    """

    def __init__(self, sample: list[Tensor]) -> None:
        self.sample = sample
        self.found: list[tuple[dict[str, Any], set[str]]] = []
        """For each call of a layer on a plane: the estimates to share, and the names of maps."""
        self._calls = 0

    @contextlib.contextmanager
    def plane(self) -> Iterator[None]:
        """Within this, each :class:`Shared` layer works on one more plane of the channel."""
        self._calls, token = 0, _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def options(
        self, layer: nn.Module, y: Tensor, args: Any, given: dict[str, Any]
    ) -> dict[str, Any]:
        if self._calls == len(self.found):
            self.found.append(self._estimate(layer, y if y.ndim == 4 else y[None], args, given))
        shared, maps = self.found[self._calls]
        self._calls += 1
        # A map that the command estimated rests on this plane's own numbers, so it is made again.
        return {name: value for name, value in given.items() if name not in maps} | shared

    def _estimate(
        self, layer: nn.Module, y: Tensor, args: Any, given: dict[str, Any]
    ) -> tuple[dict[str, Any], set[str]]:
        size = y.shape[-2:]
        numbers = {name: value for name, value in given.items() if not _has_map(value, size)}
        estimate: Any = getattr(layer, "global_estimates", None)
        if estimate is None:
            return numbers, set()
        # One tall picture of the planes, unless the command has changed its plane on the way.
        if torch.equal(y[0], self.sample[0].to(y)):
            y, count = torch.cat(self.sample, -2)[None].to(y), len(self.sample)
            args = [torch.cat([a] * count, -2) if _has_map(a, size) else a for a in args]
        found = estimate(y, *args, **numbers)
        maps = {name for name, value in found.items() if _has_map(value, y.shape[-2:])}
        return numbers | {name: value for name, value in found.items() if name not in maps}, maps


def _has_map(value: Any, size: torch.Size) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(
            _has_map(v, size) for v in (value.values() if isinstance(value, dict) else value)
        )
    return isinstance(value, Tensor) and value.shape[-2:] == size


class Shared(nn.Module):
    """Calls ``runner``; on a stack, with what ``layer`` has estimated for the plane's channel."""

    def __init__(self, layer: nn.Module, runner: nn.Module) -> None:
        super().__init__()
        self.layer, self.runner = layer, runner

    def forward(self, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        channel = _current.get()
        if channel is not None:
            kwargs = channel.options(self.layer, y, args, kwargs)
        return self.runner(y, *args, **kwargs)
