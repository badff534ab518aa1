"""Half-quadratic splitting under a Laplacian data term, which separates an image's layers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchrestore.checks import check_number
from torchrestore.layer import batched
from torchrestore.masks import as_mask
from torchrestore.operators import Basis, Gradient, Identity, Laplacian
from torchrestore.operators.base import Map
from torchrestore.priors import Prior
from torchrestore.reductions import safe_divide
from torchrestore.solvers.base import Solution, Solver
from torchrestore.solvers.implicit import State
from torchrestore.solvers.problem import Problem, Term
from torchrestore.weights import WeightLike


class Plan(NamedTuple):
    y: Tensor
    term: Term
    observed: Tensor
    """The gradients of y."""
    laplacian: Tensor
    mask: Tensor | None = None
    project: Map | None = None


class LaplacianHQS(Solver):
    """``argmin ½‖Δ(x - y)‖² + ½ anchor ‖x - y‖² + weight · prior(x)`` (Li 2015, ch. 4).

    The data term holds edges and leaves slow variations free, so ``y - x`` is a smooth layer. See
    :class:`Solver` for shared arguments.

    Args:
        prior: One on the gradient, such as :class:`~torchrestore.priors.L0`.
        thresholds: The gradient below which each step's prox cuts; it fixes that step's penalty.

    >>> from torchrestore import priors
    >>> solver = LaplacianHQS(priors.L0(0.002), falling(0.1, 0.02, 4), anchor=1e-3)
    >>> solver.estimate(torch.rand(3, 16, 16), history=True).history.shape
    torch.Size([4])
    """

    def __init__(
        self,
        prior: Prior,
        thresholds: Sequence[float],
        *,
        anchor: float = 0.0,
        backward: str = "unrolled",
        per_iteration: bool = False,
    ) -> None:
        if backward == "implicit":
            raise ValueError('falling thresholds have no fixed point; use backward="checkpoint"')
        count = len(thresholds)
        super().__init__(
            prior,
            iterations=count,
            fidelity=None,
            backward=backward,
            tol=None,
            per_iteration=per_iteration,
        )
        if type(prior.operator) is not Gradient:
            raise ValueError("LaplacianHQS needs a prior on the gradient; for others use HQS")
        self.thresholds = [check_number(each, "a threshold", above=0) for each in thresholds]
        self.anchor = check_number(anchor, "anchor", at_least=0)
        self.log_penalty_gain = nn.Parameter(torch.zeros(count)) if per_iteration else None

    def forward(self, y: Tensor, **options: Any) -> Tensor:  # type: ignore[override]
        return self.estimate(y, **options).image

    @batched("y")
    def estimate(  # type: ignore[override]
        self,
        y: Tensor,
        *,
        weight: WeightLike = None,
        mask: Tensor | None = None,
        project: Map | None = None,
        history: bool = False,
    ) -> Solution:
        """``mask`` is 1 where x keeps y's gradients, -1 where none. ``project`` ends each step."""

        def misfit(x: Tensor) -> Tensor:
            return torch.cat([Laplacian()(x - y), self.anchor**0.5 * (x - y)], 1)

        prior, level = self.priors[0], self.weights(y, given=weight)[0]
        apply, adjoint = prior.operator.bind(y)
        term = Term(prior, prior.operator, apply, adjoint, prior.align(level), None)
        data = Term(self.fidelity, Identity(), misfit, Identity(), y.new_ones(()), None)
        problem = Problem(y, data, [term])
        signs = None if mask is None else as_mask(mask, signed=True, y=y).unsqueeze(2)
        plan = self.plan(problem)._replace(mask=signs, project=project)
        objectives: list[Tensor] | None = [] if history else None
        (x,), counts = self._iterate(problem, plan, objectives)
        return Solution(x, x, counts, torch.stack(objectives, 1) if objectives else None)

    def global_estimates(self, y: Tensor, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {"weight": self.weights(y, given=kwargs.get("weight"))[0]}

    def plan(self, problem: Problem) -> Plan:
        y, (term,) = problem.start, problem.priors
        return Plan(y, term, term.apply(y), Basis.cosine(y).laplacian())

    def init(self, plan: Plan) -> State:
        return (plan.y,)

    def step(self, plan: Plan, state: State, k: int) -> State:
        y, term, observed, laplacian, mask, project = plan
        weight, power = self.weight_at(term, 0, k), 2 - self.priors[0].degree
        typical = weight.mean((1, 3, 4), keepdim=True)
        level: Any = self.thresholds[k] ** power / power
        if self.log_penalty_gain is not None:
            level = level / self.log_penalty_gain[k].to(y).exp()
        field = term.apply(state[0]) if k else observed
        edges = term.function.prox(field, safe_divide(weight, typical) * level)
        if mask is not None:
            edges = (1 - mask.abs()) * edges + mask.clamp(min=0) * observed
        penalty = typical[:, 0] / level
        # Solving for x - y, with no constant term, keeps rounding noise from shifting the tones.
        spectrum = laplacian.square() + self.anchor + penalty * laplacian
        gain = safe_divide(penalty * (laplacian > 0), spectrum)
        x = y + Basis.cosine(y).filter(term.adjoint(edges - observed), gain)
        return (x if project is None else project(x),)


def check_thresholds(thresholds: Sequence[float]) -> tuple[float, float]:
    if not isinstance(thresholds, Sequence) or len(thresholds) != 2:
        raise ValueError(f"thresholds must be a pair (first, last), not {thresholds!r}")
    last = check_number(thresholds[1], "the last of the thresholds", above=0)
    return check_number(thresholds[0], "the first of the thresholds", at_least=last), last


def falling(first: float, last: float, count: int) -> list[float]:
    """``count`` thresholds in geometric progression; a single one is ``last``."""
    return [last * (first / last) ** (k / max(count - 1, 1)) for k in reversed(range(count))]
