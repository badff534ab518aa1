import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.helpers import photo, rand
from torchrestore.metrics import fusion_score


def edges(image):
    across, down = (ndimage.sobel(image[0, 0].numpy(), axis, mode="nearest") for axis in (1, 0))
    return np.hypot(across, down), np.arctan(down / across)


def test_it_follows_the_published_formula():
    first, second = rand(1, 1, 12, 14), rand(1, 1, 12, 14, seed=1)
    fused = 0.7 * first + 0.3 * second
    strength, angle = edges(fused)
    kept = total = 0
    for g, a in map(edges, (first, second)):
        ratio = np.where(g > strength, strength / g, g / strength)
        alignment = np.abs(np.abs(a - angle) - np.pi / 2) / (np.pi / 2)
        quality = 0.9994 / (1 + np.exp(-15 * (ratio - 0.5)))
        quality *= 0.9879 / (1 + np.exp(-22 * (alignment - 0.8)))
        kept, total = kept + (quality * g).sum(), total + g.sum()
    assert fusion_score(fused, first, second).item() == pytest.approx(kept / total)


def test_flat_images_and_wrong_sizes():
    x = photo(16, 16)
    flat = torch.zeros_like(x).requires_grad_()
    assert fusion_score(flat, flat, flat).item() == 0
    score = fusion_score(flat, x, x[:, :1])
    assert score.item() < 0.01
    assert torch.autograd.grad(score, flat)[0].isfinite().all()
    with pytest.raises(ValueError, match="same size"):
        fusion_score(x, x, x[..., 1:])
