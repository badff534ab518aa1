"""The terms' parts in a splitting step: their definition, and the same through the CPU kernel."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrestore import _kernels
from torchrestore._kernels import EVERYTHING, Stencil
from torchrestore._kernels.reverse import Fused
from torchrestore.reductions import per_image, total
from torchrestore.solvers.fusable import prox_of, stencil_of
from torchrestore.solvers.problem import Term, is_uniform
from torchrestore.solvers.x_step import scaled_adjoint


class Part(NamedTuple):
    """What one term needs for its update, beside x."""

    term: Term
    carry: Tensor | None
    """``u + (1 - relaxation) z``, for the multiplier u; HQS has none."""
    level: Tensor | None
    """The weight over the penalty; ``None`` for a quadratic term with no variable of its own."""
    penalty: Tensor
    rescale: Tensor
    """The last step's penalty over this one's."""
    relaxation: float


def update(parts: Sequence[Part], x: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The sum of the terms' pulls on x, and their new carries."""
    pulls: list[Tensor] = []
    carries: dict[int, Tensor | None] = {}
    fused = [_fits(part, x) for part in parts]
    together = [i for i, part in enumerate(parts) if fused[i] and _stencil(part.term)]
    if together:
        pull, new = _Kernel([parts[i] for i in together]).run(x)
        pulls.append(pull)
        carries.update(zip(together, new, strict=True))
    for i, part in enumerate(parts):
        if i not in together:
            pull, carries[i] = _around(part, x) if fused[i] else _plain(part, x)
            pulls.append(pull)
    return total(pulls), [carry for _, carry in sorted(carries.items()) if carry is not None]


def removed(term: Term, v: Tensor, level: Tensor) -> Tensor | None:
    """``v - prox(v)`` of a field by the kernel, or ``None`` where that cannot run."""
    minus = v.new_full((1,), -1.0)
    part = Part(_on_field(term)._replace(centre=None), None, level, minus, minus, 1.0)
    return _Kernel([part]).run(v)[0] if _fits(part, v) else None


def _plain(part: Part, x: Tensor) -> tuple[Tensor, Tensor | None]:
    term, carry, level, penalty, rescale, relaxation = part
    field = term.field(x)
    if level is None:
        return scaled_adjoint(term, field, -penalty), None
    if carry is None:
        return scaled_adjoint(term, term.prox(field, level) - field, penalty), None
    target = torch.add(carry, field, alpha=relaxation)
    z = term.prox(target, level)
    multiplier = (target - z) * per_image(rescale, z)
    pull = scaled_adjoint(term, z - multiplier - field, penalty)
    return pull, torch.add(multiplier, z, alpha=1 - relaxation)


def _fits(part: Part, x: Tensor) -> bool:
    if not _kernels.available(x) or prox_of(part.term.function) is None:
        return False
    return is_uniform(part.penalty) and is_uniform(part.rescale)


def _same(v: Tensor) -> Tensor:
    return v


def _stencil(term: Term) -> Stencil | None:
    return stencil_of(term.operator)


def _on_field(term: Term) -> Term:
    return term._replace(operator=None, apply=_same, adjoint=_same)  # type: ignore[arg-type]


def _around(part: Part, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """For an operator that is no stencil: the kernel between it and its adjoint."""
    pull, (carry,) = _Kernel([part._replace(term=_on_field(part.term))]).run(part.term.apply(x))
    return part.term.adjoint(pull), carry


class _Kernel(Fused):
    """Takes x, and for each part its carry, centre, level, penalty and rescale; absent is empty."""

    def __init__(self, parts: Sequence[Part]) -> None:
        # The tensors come as inputs. Kept here too, they would outlive a checkpoint.
        self.tensors = [(p.carry, p.term.centre, p.level, p.penalty, p.rescale) for p in parts]
        self.terms = [(part.term._replace(centre=None), part.relaxation) for part in parts]

    def run(self, x: Tensor) -> tuple[Tensor, list[Tensor | None]]:
        tensors, self.tensors = self.tensors, []
        pull, *new = self(x, *[x.new_empty(0) if t is None else t for ts in tensors for t in ts])
        return pull, [None if carry is None else new.pop(0) for carry, *_ in tensors]

    def _parts(self, inputs: Sequence[Tensor]) -> Iterator[Part]:
        for i, (term, relaxation) in enumerate(self.terms):
            given: Any = [t if t.numel() else None for t in inputs[5 * i + 1 : 5 * i + 6]]
            carry, centre, level, penalty, rescale = given
            yield Part(term._replace(centre=centre), carry, level, penalty, rescale, relaxation)

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        pulls, carries = zip(*[_plain(p, inputs[0]) for p in self._parts(inputs)], strict=True)
        return [total(pulls), *[carry for carry in carries if carry is not None]]

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        from torchrestore._kernels import runtime, split

        x = inputs[0].contiguous()
        results = [runtime.zeros(x)]
        for part in self._parts(inputs):
            layout, new = _Layout(part, x), None
            if part.carry is not None:
                results.append(new := runtime.empty(part.carry))
            split.forward(*layout.arguments, layout.image(results[0]), layout.field(new))
        return results

    def backward(
        self, inputs: Sequence[Tensor], gradients: Sequence[Tensor], needed: Sequence[bool]
    ) -> list[Tensor | None]:
        from torchrestore._kernels import runtime, split

        x, of_pull, of_carries = inputs[0].contiguous(), gradients[0].contiguous(), [*gradients[1:]]
        to_x = runtime.zeros(x)
        results: list[Tensor | None] = [to_x]
        for i, part in enumerate(self._parts(inputs)):
            layout = _Layout(part, x)
            of_carry = None if part.carry is None else of_carries.pop(0)
            to_carry, to_centre = (
                runtime.empty(x, layout.shape) if need else None
                for need in needed[5 * i + 1 : 5 * i + 3]
            )
            height, width = x.shape[-2:]
            is_map = layout.level[0].numel() > 1
            to_level = x.new_zeros(layout.groups, height, width if is_map else 1)
            to_scalars = x.new_zeros(layout.groups, height, 2)
            sums = [runtime.array(t.flatten(1)) for t in (to_level, to_scalars)]
            found = split.Split(
                layout.image(to_x), *map(layout.field, (to_carry, to_centre)), *sums
            )
            split.backward(*layout.arguments, layout.image(of_pull), layout.field(of_carry), found)
            results += layout.fit(part, to_carry, to_centre, to_level, to_scalars)
        return results


class _Layout:
    """One part's tensors as the kernel takes them."""

    def __init__(self, part: Part, x: Tensor) -> None:
        from torchrestore._kernels import runtime, split, stencil

        prox, on_field = prox_of(part.term.function), part.term.operator is None
        assert prox is not None
        prox = prox._replace(kind=EVERYTHING) if part.level is None else prox
        if on_field:
            self.planes = x.shape[2] if x.ndim == 5 else 1
            taps: Any = tuple((1.0, ((plane, 0, 0, 1),)) for plane in range(self.planes))
        else:
            taps = _stencil(part.term)
            self.planes = part.term.operator.planes
        self.prox, self.batch, self.pixels = prox, len(x), x.shape[-2] * x.shape[-1]
        channels = x.shape[1] if on_field else x.shape[1] // self.planes
        components = (len(taps),) if x.ndim == 5 or len(taps) > 1 else ()
        self.shape = (len(x), channels, *components, *x.shape[-2:])
        self.groups, self.absent = prox.groups(len(x), channels), x.new_empty(0, 0, 0).numpy()
        level = x.new_zeros(1, 1, 1, 1) if part.level is None else part.level.detach()
        self.level = prox.per_group(level, len(x), channels)
        scalars = np.zeros((len(x), self.groups // len(x), 3), self.absent.dtype)
        scalars[..., 0], scalars[..., 2] = runtime.array(part.penalty).reshape(-1, 1), 1.0
        if part.carry is not None:
            scalars[..., 1] = runtime.array(part.rescale).reshape(-1, 1)
            scalars[..., 2] = part.relaxation
        given = split.Split(
            self.image(x),
            self.field(part.carry),
            self.field(part.term.centre),
            runtime.array(self.level.flatten(1)),
            scalars.reshape(-1, 3),
        )
        table = stencil.table(taps, x.shape[-2], x.shape[-1], self.absent.dtype)
        self.arguments = table, prox.shape(len(taps)), given

    def image(self, x: Tensor) -> Any:
        return x.detach().numpy().reshape(self.groups, -1, self.planes, self.pixels)

    def field(self, v: Tensor | None) -> Any:
        if v is None:
            return self.absent
        return (
            v.detach().expand(self.shape).contiguous().numpy().reshape(self.groups, -1, self.pixels)
        )

    def fit(
        self,
        part: Part,
        to_carry: Tensor | None,
        to_centre: Tensor | None,
        to_level: Tensor,
        to_scalars: Tensor,
    ) -> list[Tensor | None]:
        """The kernel's gradients in the shapes of the part's tensors."""
        centre, level = part.term.centre, part.level
        to_level = to_level.sum_to_size(self.level.shape)
        to_penalty, to_rescale = to_scalars.reshape(self.batch, -1, 2).sum(1).unbind(1)
        return [
            to_carry,
            None if to_centre is None or centre is None else to_centre.sum_to_size(centre.shape),
            None if level is None else self.prox.from_groups(to_level, level, self.batch),
            to_penalty.sum_to_size(part.penalty.numel()).reshape(part.penalty.shape),
            (to_rescale * (part.carry is not None))
            .sum_to_size(part.rescale.numel())
            .reshape(part.rescale.shape),
        ]
