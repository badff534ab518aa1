"""Edge weights from a guide image."""

from torch import Tensor

from torchrestore.reductions import TINY


def luma(image: Tensor) -> Tensor:
    """BT.601 luma of a colour batch; with any other number of channels, their mean."""
    if image.shape[1] != 3:
        return image.mean(1, keepdim=True)
    return 0.299 * image[:, :1] + 0.587 * image[:, 1:2] + 0.114 * image[:, 2:]


def edge_weights(guide: Tensor, weight: Tensor, alpha: float, eps: float) -> tuple[Tensor, Tensor]:
    """``weight / (|∇guide|^alpha + eps)``, across and down, as ``solve_grid`` takes them.

    An edge gets the mean of a weight map's values at its two ends.
    """

    def along(dim: int) -> Tensor:
        edges, scale = guide.shape[dim] - 1, weight
        if weight.shape[dim] > 1:
            scale = (weight.narrow(dim, 0, edges) + weight.narrow(dim, 1, edges)) / 2
        return scale / ((guide.diff(dim=dim).square() + TINY) ** (alpha / 2) + eps)

    return along(-1), along(-2)
