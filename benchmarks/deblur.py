"""Blind deconvolution, and camera rotation."""

import math
import statistics

import numpy as np
import torch
from torch.nn import functional as F

import torchrestore as tr
from benchmarks.harness import Row, benchmark, data, images, mean_psnr, seconds, with_noise
from torchrestore.operators import Blur, shake_kernel


def aligned_error(image, truth, crop=15, reach=10):
    """The least squared error of grey images over shifts within ``reach``, in quarter pixels."""
    centre = truth[0, crop:-crop, crop:-crop].double()
    image = image[0].clamp(0, 1).double()
    quarters = torch.arange(4) / 4
    moved = torch.stack([image.lerp(image.roll(-1, 0), u.item()) for u in quarters])
    moved = torch.cat([moved.lerp(moved.roll(-1, 2), v.item()) for v in quarters])

    def correlate(a, b):
        sums = torch.fft.irfft2(
            torch.fft.rfft2(a, (288, 288)) * torch.fft.rfft2(b, (288, 288)).conj()
        )
        return sums[:, crop - reach : crop + reach, crop - reach : crop + reach]

    errors = correlate(moved.square(), torch.ones_like(centre)) - 2 * correlate(moved, centre)
    return (errors.min() + centre.square().sum()).item()


def levin():
    kernels = np.load(data("levin09", "kernels.npz"))
    for scene in range(1, 5):
        truth = tr.io.read_image(data("levin09", "gt", f"im{scene}.png"))[:1]
        for number, name in enumerate(sorted(kernels.files), 1):
            path = data("levin09", "blurred", f"im{scene}_kernel{number}_img.png")
            yield tr.io.read_image(path)[:1], torch.from_numpy(kernels[name]).float(), truth


@benchmark("Blind deconvolution")
def blind():
    """The 32 shaken photographs of Levin et al. 2009, with `kernel_size=31`. The error ratio is the
    squared error with the estimated kernel over that with the true one, both through `Deconvolve`,
    less 15 pixels on each side, at the best shift within 10 pixels in steps of a quarter.
    The last refinement of `l0` was chosen with six of these photographs in view."""
    cases = list(levin())
    known = [aligned_error(tr.Deconvolve()(y, kernel), truth) for y, kernel, truth in cases]
    for prior, targets in (("l0", ("at least 30", "")), ("l1l2", ("", "at least 20"))):
        find = tr.BlindDeconvolve(31, prior=prior).find_kernel
        ratios = [
            aligned_error(tr.Deconvolve()(y, find(y)), truth) / error
            for (y, _, truth), error in zip(cases, known, strict=True)
        ]
        for limit, target in zip((2, 3), targets, strict=True):
            count = sum(ratio < limit for ratio in ratios)
            yield Row(f"`{prior}`, ratio under {limit}", f"{count} of 32")
        yield Row(f"`{prior}`, median ratio", f"{statistics.median(ratios):.2f}")


@benchmark("Blind deconvolution of sharp photographs")
def blind_sharp():
    """`BlindDeconvolve()` on 12 photographs of CBSD68 (Martin et al. 2001), with no blur added."""
    sharp = images("cbsd68")
    results = [tr.BlindDeconvolve()(image) for image in sharp]
    same = sum(torch.equal(*pair) for pair in zip(results, sharp, strict=True))
    worst = min(tr.metrics.psnr(*pair).item() for pair in zip(results, sharp, strict=True))
    yield Row("Returned unchanged", f"{same} of {len(sharp)}")
    if same < len(sharp):
        yield Row("Lowest PSNR against the input", f"{worst:.1f} dB")


def turned(scene, axes, seed, rim=16):
    """The mean of 48 bicubic warps along a random camera path, and the sharp frame."""
    generator = torch.Generator().manual_seed(seed)
    height, width = (length - 2 * rim for length in scene.shape[1:])
    focal, time = max(height, width), torch.linspace(0, 1, 48)
    order = torch.arange(1, 4)[:, None]
    waves = torch.sin(math.pi * order * time + 6.28 * torch.rand(3, 3, 1, generator=generator))
    path = (torch.randn(3, 3, 1, generator=generator) * waves / order**1.5).sum(1)
    path = path - path.mean(1, keepdim=True)
    reach = (
        [math.radians(2.5), 0, 0] if axes == "roll" else [math.radians(1.5), 5 / focal, 5 / focal]
    )
    path = path / path.abs().amax(1, keepdim=True) * torch.tensor(reach)[:, None]
    rows, columns = (torch.arange(n) - (n - 1) / 2 for n in (height, width))
    rays = F.pad(torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1), (0, 1), value=focal)
    total = 0
    for z, x, y in path.T.tolist():
        seen = rays @ torch.linalg.matrix_exp(torch.tensor([[0, -z, y], [z, 0, -x], [-y, x, 0.0]]))
        grid = 2 * focal * seen[..., :2] / seen[..., 2:] / torch.tensor(scene.shape[:0:-1])
        total = total + F.grid_sample(scene[None], grid[None], "bicubic", "border", False)[0] / 48
    return with_noise(total, 0.005, seed).clamp(0, 1), scene[:, rim:-rim, rim:-rim]


@benchmark("Camera rotation")
def rotation():
    """The middle 256×256 of the first four CBSD68 photographs (Martin et al. 2001), grey, blurred
    by 48 exact warps along a random path, with noise of 0.005. In-plane: a roll of up to 2.5°.
    Three-axis: up to 1.5° of roll and 5 pixels of pitch and yaw. The blur is estimated blindly,
    and the whole frame is scored without alignment."""
    scenes = []
    for image in images("cbsd68")[:4]:
        top, left = ((length - 288) // 2 for length in image.shape[1:])
        scenes.append(image.mean(0, keepdim=True)[:, top : top + 288, left : left + 288])
    for axes, name in (("roll", "In-plane"), ("all", "Three-axis")):
        blurry, truths = zip(*(turned(s, axes, i) for i, s in enumerate(scenes)), strict=True)
        before = mean_psnr(blurry, truths)
        gain = mean_psnr(map(tr.RotationDeblur(axes=axes), blurry), truths) - before
        uniform = mean_psnr(map(tr.BlindDeconvolve(21), blurry), truths) - before
        beside = f"input {before:.2f} dB; `BlindDeconvolve` {uniform:+.2f} dB"
        yield Row(f"{name}, gain", f"{gain:+.2f} dB", beside)


@benchmark("Blind deblurring speed", timed=True)
def blind_speed():
    """One grey image of 255×255, estimate and recovery together, with default settings."""
    scene = F.avg_pool2d(tr.samples.photograph("camera")[:, :510, :510], 2)
    blur = Blur(shake_kernel(21, torch.Generator().manual_seed(0)))
    y = with_noise(blur(blur.extend(scene)), 0.005)
    for name, layer, beside, target in (
        ("`BlindDeconvolve`", tr.BlindDeconvolve(), "", "about 1 s"),
        ('`prior="l1l2"`', tr.BlindDeconvolve(prior="l1l2"), "Krishnan: 3 minutes", ""),
        ("`RotationDeblur`", tr.RotationDeblur(), "Krishnan: 10 minutes", ""),
    ):
        yield Row(name, f"{seconds(lambda layer=layer: layer(y), 2):.2f} s", beside)
