"""Deconvolution with a known kernel."""

import numpy as np
import torch
from skimage import restoration

import torchrestore as tr
from benchmarks.harness import (
    Row,
    benchmark,
    data,
    images,
    mean_psnr,
    seconds,
    with_noise,
)
from torchrestore.operators import Blur


def deconvolution_cases():
    """Blurry image, kernel and truth for Set12's first eight images."""
    kernels = np.load(data("levin09", "kernels.npz"))
    for seed, (image, name) in enumerate(zip(images("set12"), sorted(kernels), strict=False)):
        blur = Blur(torch.from_numpy(kernels[name]).float())
        blurry = (with_noise(blur(image), 0.01, seed) * 255).round().clamp(0, 255) / 255
        yield blurry, blur.kernel, blur.frame(image)


@benchmark("Deconvolution")
def deconvolution():
    """Set12 images 1 to 8 (collected by Zhang et al. 2017), each convolved in `valid` mode with
    one of the kernels of Levin et al. 2009, with noise of 0.01 and rounded to 8 bits. Mean PSNR
    over the whole frame; the weight or the noise level is estimated."""
    inputs, kernels, truths = zip(*deconvolution_cases(), strict=True)

    def score(layer):
        return mean_psnr(map(layer, inputs, kernels), truths)

    default = score(tr.Deconvolve())
    yield Row("`Deconvolve()`", f"{default:.2f} dB", f"input {mean_psnr(inputs, truths):.2f}")
    for prior in ("tv", "stv", "hyper-laplacian"):
        yield Row(f'`prior="{prior}"`', f"{score(tr.Deconvolve(prior=prior)):.2f} dB")
    learned = score(tr.pretrained("deconvolve"))
    yield Row('`pretrained("deconvolve")`', f"{learned:.2f} dB")


@benchmark("Deconvolution time", timed=True)
def deconvolution_time():
    """The same eight images, beside 30 iterations of scikit-image's Richardson-Lucy. Then
    a megapixel, beside 24 pairs of `rfft2` and `irfft2` on 3×1024×1024."""
    cases, layer = list(deconvolution_cases()), tr.Deconvolve()
    own = seconds(lambda: [layer(y, k) for y, k, _ in cases])
    other = seconds(
        lambda: [restoration.richardson_lucy(y[0].numpy(), k.numpy(), 30) for y, k, _ in cases]
    )
    yield Row("`Deconvolve()`, all eight", f"{own:.2f} s", f"{other:.2f} s")
    spectral = torch.rand(3, 1024, 1024)
    y = with_noise(
        Blur(cases[0][1])(tr.samples.photograph().repeat(1, 2, 2))[:, :1000, :1000], 0.01
    )
    own = seconds(lambda: layer(y, cases[0][1]))
    floor = seconds(lambda: [torch.fft.irfft2(torch.fft.rfft2(spectral)).shape for _ in range(24)])
    yield Row("1000×1000 RGB", f"{own:.2f} s, {own / floor:.1f}× the FFTs", f"{floor:.2f} s")
