"""Labelling a grid-shaped Markov random field by min-sum belief propagation."""

from torch import Tensor


def min_marginals(costs: Tensor, across: Tensor, down: Tensor, iterations: int = 3) -> Tensor:
    """For each node and label, the least energy with that label, up to a constant per node.

    It is exact on a chain of at most ``iterations + 1`` nodes. Unlike graph cuts, it needs no
    metric between labels, which differ from node to node here.

    Args:
        costs: Of each label, ``(h, w, L)``.
        across: Of each pair of labels of a node and the one to its right, ``(h, w - 1, L, L)``.
        down: The same for the one below, ``(h - 1, w, L, L)``.

    >>> import torch
    >>> differ = 5 * (1 - torch.eye(2)).reshape(1, 1, 2, 2)
    >>> costs = torch.tensor([[[0.0, 3.0], [1.0, 0.0]]])
    >>> min_marginals(costs, differ, torch.zeros(0, 2, 2, 2)).argmin(2)
    tensor([[0, 0]])
    """
    inbox = costs.new_zeros(2, 2, *costs.shape)  # by axis; from the node before, and the one after
    for _ in range(iterations):
        for axis, pairs in ((1, across), (0, down)):
            belief, count = costs + inbox.sum((0, 1)), costs.shape[axis] - 1
            first = (belief - inbox[axis, 1]).narrow(axis, 0, count)
            second = (belief - inbox[axis, 0]).narrow(axis, 1, count)
            forward = (pairs + first[..., None]).amin(2)
            backward = (pairs + second[..., None, :]).amin(3)
            inbox[axis, 0].narrow(axis, 1, count).copy_(forward - forward.amin(2, keepdim=True))
            inbox[axis, 1].narrow(axis, 0, count).copy_(backward - backward.amin(2, keepdim=True))
    return costs + inbox.sum((0, 1))
