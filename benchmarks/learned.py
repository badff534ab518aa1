"""Training through a solver, and the shipped denoiser."""

import functools

import torch

import torchrestore as tr
from benchmarks.core import deepinv_tv, fewest_iterations
from benchmarks.harness import Row, benchmark, images, isolated, mean_psnr, seconds, with_noise


def _crops():
    tiles = tr.samples.photograph().unfold(1, 128, 128).unfold(2, 128, 128)
    return with_noise(tiles.flatten(1, 2).transpose(0, 1)[:8].contiguous(), 0.1)


def _denoise(kind: str, y, weight, count: int):
    if kind == "deepinv":
        return deepinv_tv(y, weight, count)
    return tr.TVDenoise(couple_channels=False, iterations=count, backward=kind)(y, weight=weight)


def _training_step(kind: str, count: int):
    @torch.enable_grad()
    def step(y):
        weight = torch.tensor(0.1, requires_grad=True)
        _denoise(kind, y.clone().requires_grad_(), weight, count).square().mean().backward()

    y = _crops()
    step(y[:1, :, :16, :16])
    return functools.partial(step, y)


@benchmark("TV as a layer", timed=True)
def tv_layer():
    """One forward and backward pass on 8×3×128×128 crops of `astronaut` with noise of 0.1, to image
    and weight. Each library iterates until it is within 1e-3 of the optimal objective. Memory is
    the rise in peak resident size, in a new process."""
    y = _crops()
    theirs = fewest_iterations(functools.partial(_denoise, "deepinv", y, 0.1), y, 256)
    ours = fewest_iterations(functools.partial(_denoise, "unrolled", y, 0.1), y, 64)
    other, other_memory, _ = isolated(_training_step, "deepinv", theirs)
    beside = f"deepinv {other:.1f} s, {other_memory:.2f} GB"
    for kind, target in (("unrolled", "10×"), ("checkpoint", ""), ("implicit", "10×, 10%")):
        memory, own = isolated(_training_step, kind, ours)[1], seconds(_training_step(kind, ours))
        result = (
            f"{other / own:.0f}× the speed ({own:.2f} s), {memory / other_memory:.1%} of the memory"
        )
        yield Row(f'`backward="{kind}"`', result, beside)


@benchmark("Learned denoiser")
def learned_denoiser():
    """Mean PSNR of `pretrained("denoise")`, with Gaussian noise that is not clipped and whose level
    the model estimates. Grey is Set12; colour is CBSD68's first 12 images (Martin et al. 2001).
    The published figures are those of BM3D, WNNM, DnCNN and DRUNet."""
    model, classical = tr.pretrained("denoise"), tr.STVDenoise()
    for name, level in (("set12", 25), ("set12", 5), ("set12", 50), ("cbsd68", 25)):
        truths = images(name)
        inputs = [with_noise(image, level / 255, seed) for seed, image in enumerate(truths)]
        beside = f"`STVDenoise` {mean_psnr(map(classical, inputs), truths):.2f}"
        headline = (name, level) == ("set12", 25)
        yield Row(
            f"{'Grey' if name == 'set12' else 'Colour'}, σ = {level}/255",
            f"{mean_psnr(map(model, inputs), truths):.2f} dB",
            beside + "; published 29.97, 30.28, 30.44, 30.94" * headline,
        )


@benchmark("Learned denoiser time", timed=True)
def learned_denoiser_time():
    """`camera` with noise of 25/255, beside the `bm3d` package."""
    import bm3d

    model, camera = tr.pretrained("denoise"), tr.samples.photograph("camera")
    for y in (with_noise(image, 25 / 255) for image in (camera[:, ::2, ::2], camera)):
        own = seconds(functools.partial(model, y))
        other = seconds(functools.partial(bm3d.bm3d, y[0].numpy(), 25 / 255), 1, warm_up=False)
        yield Row(f"{y.shape[1]}² grey", f"{other / own:.0f}× ({own:.3f} s)", f"{other:.1f} s")
