"""TV, L0, STV and deconvolution beside scikit-image, deepinv and OpenCV."""

import functools

import numpy as np
import torch
from skimage import restoration

import torchrestore as tr
from benchmarks.harness import (
    Row,
    benchmark,
    data,
    images,
    isolated,
    mean_psnr,
    seconds,
    with_noise,
)
from torchrestore.operators import Blur, Gradient


def tv_objective(x, y, weight=0.1):
    prior = tr.priors.TV(weight, couple_channels=False)
    return ((x.double() - y).square().sum() / 2 + prior(x.double()).sum()).item()


def fewest_iterations(solve, y, start: int) -> int:
    """The count, to within 5%, at which ``solve(count)`` comes within 1e-3 of the TV optimum."""
    best = tv_objective(tr.TVDenoise(0.1, couple_channels=False, tol=1e-5)(y), y)
    low, high = 0, start
    while tv_objective(solve(high), y) > best * 1.001:
        low, high = high, 2 * high
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        reached = tv_objective(solve(middle), y) <= best * 1.001
        low, high = (low, middle) if reached else (middle, high)
    return high


def deepinv_tv(y, weight, iterations: int):
    from deepinv.models import TVDenoiser

    # It couples nothing across a batch, so channels as images are uncoupled.
    denoiser = TVDenoiser(n_it_max=iterations, crit=0.0)
    return denoiser(y.flatten(0, 1)[:, None], weight).reshape(y.shape)


@benchmark("TV race", timed=True)
def tv_race():
    """`astronaut` (512², RGB) with noise of 0.1; weight 0.1, isotropic, channels uncoupled. Each
    library runs just long enough to come within 1e-3 of the optimal objective."""
    y = with_noise(tr.samples.photograph()[None], 0.1)

    def ours(count):
        return tr.TVDenoise(0.1, couple_channels=False, iterations=count)(y)

    def scikit(count):
        options = {"eps": 0, "max_num_iter": count, "channel_axis": 0}
        return torch.from_numpy(restoration.denoise_tv_chambolle(y[0].numpy(), 0.1, **options))[
            None
        ]

    count = fewest_iterations(ours, y, 64)
    own = seconds(lambda: ours(count), 15)
    peers = (("scikit-image", scikit, 30), ("deepinv", lambda n: deepinv_tv(y, 0.1, n), 100))
    for name, peer, target in peers:
        steps = fewest_iterations(peer, y, 256)
        other = seconds(functools.partial(peer, steps), 3, warm_up=False)
        result = f"{other / own:.0f}× ({own:.3f} s, {count} steps)"
        yield Row(f"Speed over {name}", result, f"{other:.2f} s, {steps} steps")
    certified = seconds(lambda: tr.TVDenoise(0.1, couple_channels=False)(y), 15)
    yield Row("With `tol=1e-3`, which proves the gap", f"{certified:.3f} s")


@benchmark("L0 race", timed=True)
def l0_race():
    """`astronaut`, clean, against `cv2.ximgproc.l0Smooth(lambda=0.02, kappa=2)`. The objective
    counts a pixel whose gradient is longer than 1/255."""
    import cv2

    y = tr.samples.photograph()[None]
    pixels = y[0].permute(1, 2, 0).contiguous().numpy()

    def peer():
        return cv2.ximgproc.l0Smooth(pixels.copy(), None, 0.02, 2)

    def objective(x):
        edges = Gradient()(x).square().sum((1, 2)) > (1 / 255) ** 2
        return ((x - y).square().sum() / 2 + 0.01 * edges.sum()).item()

    layer = tr.L0Smooth(0.01)
    own, other = seconds(lambda: layer(y), 9), seconds(peer)
    yield Row("Speed over OpenCV", f"{other / own:.1f}× ({own:.3f} s)", f"{other:.3f} s")
    theirs = objective(torch.from_numpy(peer()).permute(2, 0, 1)[None])
    yield Row("Objective", f"{objective(layer(y)):.0f}", f"{theirs:.0f}")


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
    """The same eight images, beside 30 iterations of scikit-image's Richardson-Lucy."""
    cases, layer = list(deconvolution_cases()), tr.Deconvolve()
    own = seconds(lambda: [layer(y, k) for y, k, _ in cases])
    other = seconds(
        lambda: [restoration.richardson_lucy(y[0].numpy(), k.numpy(), 30) for y, k, _ in cases]
    )
    yield Row("`Deconvolve()`, all eight", f"{own:.2f} s", f"{other:.2f} s")


@benchmark("Automatic weights")
def automatic_weights():
    """Set12 with noise of 0.1, mean PSNR. The best fixed weight is searched in steps of 0.005."""
    truths = images("set12")
    inputs = [with_noise(image, 0.1, seed) for seed, image in enumerate(truths)]

    def score(layer):
        return mean_psnr(map(layer, inputs), truths)

    best = max(score(tr.TVDenoise(step * 0.005)) for step in range(12, 22))
    beside = f"best fixed TV {best:.2f}"
    yield Row("`TVDenoise()`", f"{score(tr.TVDenoise()):.2f} dB", beside)
    yield Row("`STVDenoise()`", f"{score(tr.STVDenoise()):.2f} dB")
    yield Row("`TGVDenoise()`", f"{score(tr.TGVDenoise()):.2f} dB")


@benchmark("Hybrid STV time", timed=True)
def stv_time():
    """`STVDenoise()` beside 200 iterations of scikit-image's TV, with noise of 0.1."""
    layer, camera = tr.STVDenoise(), tr.samples.photograph("camera")
    pictures = {"256² grey": camera[:, ::2, ::2], "512² grey": camera}
    for name, image in (pictures | {"512² RGB": tr.samples.photograph()}).items():
        y = with_noise(image, 0.1)
        options = {"eps": 0, "max_num_iter": 200, "channel_axis": 0}
        peer = functools.partial(restoration.denoise_tv_chambolle, y.numpy(), 0.1, **options)
        own, other = seconds(functools.partial(layer, y), 3), seconds(peer, 3)
        yield Row(name, f"{own / other:.1f}× the time ({own:.2f} s)", f"{other:.2f} s")


def _growth_call(name: str, side: int):
    layer = {
        "TVDenoise": tr.TVDenoise(0.1, iterations=50),
        "L0Smooth": tr.L0Smooth(),
        "Deconvolve": functools.partial(tr.Deconvolve(), kernel=tr.operators.disk_kernel(4)),
    }[name]
    photo = with_noise(tr.samples.photograph(), 0.05)
    layer(photo[:, :64, :64])
    y = photo.repeat(1, 7, 7)[:, :side, :side].contiguous()
    return functools.partial(layer, y)


@benchmark("Growth", timed=True)
def growth():
    """One megapixel of RGB (1024²) against ten (3240²), at the same iteration count. Working memory
    is the rise in peak resident size in a new process. `Deconvolve` tiles the larger image."""
    for name, repeats in (("TVDenoise", 5), ("L0Smooth", 3), ("Deconvolve", 1)):
        memory = [isolated(_growth_call, name, side)[1] for side in (1024, 3240)]
        small = seconds(_growth_call(name, 1024), 3)
        large = seconds(_growth_call(name, 3240), repeats, warm_up=repeats > 1)
        result = f"{large / small:.1f}× the time, {memory[1] / memory[0]:.1f}× the memory"
        yield Row(f"`{name}`", result, f"1 MP: {small:.2f} s, {memory[0]:.2f} GB")
