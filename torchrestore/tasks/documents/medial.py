"""Medial seams from sliced projection profiles (Arvanitopoulos 2017, §A.3.1), in NumPy."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

_FAINTEST = 0.006  # a step per pixel below this is never writing
_MIN_SPACING = 5
_PROMINENCE = 0.12
_SAME_LINE = 0.45  # of the line spacing


def stroke_edges(grey: Array, ignore_rules: bool) -> Array:
    """The Sobel magnitude above the paper's grain."""
    from scipy import ndimage

    edges = np.abs(ndimage.sobel(grey, 1)) / 8
    if not ignore_rules:
        edges = np.hypot(edges, ndimage.sobel(grey, 0) / 8)
    # The lower quartile is paper even on a crowded page; twelve times it is about 4 deviations.
    grain = min(12 * np.quantile(edges[::3, ::3], 0.25), 0.3 * edges.max() + 2 * np.median(edges))
    edges = np.maximum(edges - max(float(grain), _FAINTEST), 0)
    if ignore_rules:  # horizontal ones left no trace, and this removes the vertical ones
        wide = ndimage.maximum_filter1d(edges, 5, axis=1)
        length = max(len(grey) // 8, 64)
        lasting = ndimage.minimum_filter1d(wide, length, 0, mode="constant")
        edges = np.maximum(edges - 2 * ndimage.maximum_filter1d(lasting, length + 8, 0), 0)
    return edges


def profiles(edges: Array, slices: int) -> tuple[Array, Array]:
    """Each slice's mean per row, ``(slices, H)``, and the column at its centre."""
    bounds = np.linspace(0, edges.shape[1], min(slices, edges.shape[1]) + 1).astype(int)
    means = np.add.reduceat(edges, bounds[:-1], axis=1) / np.diff(bounds)
    return means.T, (bounds[:-1] + bounds[1:] - 1) / 2


def line_spacing(edges: Array) -> float:
    """The first clear peak of the profiles' autocorrelation; for one line, thrice its height."""
    from scipy import fft, signal

    rows, height = profiles(edges, 8)[0], len(edges)
    power = np.abs(fft.rfft(rows, 2 * height)) ** 2
    likeness = fft.irfft(power.sum(0))[:height]
    likeness /= likeness[0]
    lags, found = signal.find_peaks(likeness, prominence=0.02)
    clear = found["prominences"] >= 0.4 * found["prominences"].max(initial=0)
    lags = lags[clear & (lags >= _MIN_SPACING)]
    lone = max(5.0 * np.argmax(np.append(likeness, 0) < 0.5), _MIN_SPACING)
    return float(min(lags[0], 2 * lone)) if len(lags) else float(lone)


def spline_smooth(rows: Array, period: float) -> Array:
    """A cubic smoothing spline through each row, as a filter that halves waves of this period."""
    from scipy import fft

    frequency = np.arange(rows.shape[1]) / (2 * rows.shape[1])
    return fft.idct(fft.dct(rows) / (1 + (frequency * period) ** 4))


def medial_seams(edges: Array, spacing: float, slices: int | None, smoothing: float) -> Array:
    """The middle row of each text line at each column, ``(lines, W)``, from the top down."""
    from scipy import ndimage, signal

    width = edges.shape[1]
    rows, centres = profiles(edges, slices or max(1, round(width / (3 * spacing))))
    # Padding lets a line that touches the top or bottom have a peak.
    pad = round(spacing)
    rows = spline_smooth(np.pad(rows, ((0, 0), (pad, pad))), smoothing * spacing)
    found = [signal.find_peaks(row, distance=max(1, spacing / 2), prominence=0) for row in rows]
    sizes = np.sort(np.concatenate([more["prominences"] for _, more in found]))
    if not len(sizes):
        return np.empty((0, width))
    typical = sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2)]
    if typical < 0.1 * _FAINTEST:
        return np.empty((0, width))
    keep = [more["prominences"] > _PROMINENCE * typical for _, more in found]
    peaks = [at[k] - float(pad) for (at, _), k in zip(found, keep, strict=True)]
    strengths = [more["prominences"][k] / typical for (_, more), k in zip(found, keep, strict=True)]
    tracks = _tracks(peaks, strengths, spacing)
    seams = np.array([np.interp(np.arange(width), centres, track) for track in tracks])
    seams = seams.reshape(-1, width).clip(0, len(edges) - 1)
    # Writing spreads along its line; specks and the page's edges do not.
    inked = ndimage.maximum_filter1d(edges > typical / 2, max(1, pad // 2), 0)
    covered, least = inked[seams.round().astype(int), np.arange(width)], max(10, 0.3 * spacing)
    inner = covered & (np.abs(seams / len(edges) - 0.5) < 0.46)
    if not (inner[:, width // 8 : width - width // 8].sum(1) > least).any():
        return seams[:0]  # a blank page, with its binding
    return np.sort(seams[covered.sum(1) > least], axis=0)


def _matches(left: Array, right: Array, reach: float) -> dict[int, int]:
    """The pairs of peaks that are each other's nearest (Eqs. A.2 and A.3)."""
    if not len(left) or not len(right):
        return {}
    gaps = np.abs(left[:, None] - right)
    back = gaps.argmin(0)
    return {i: j for i, j in enumerate(gaps.argmin(1)) if back[j] == i and gaps[i, j] < reach}


def _tracks(peaks: list[Array], strengths: list[Array], spacing: float) -> list[Array]:
    """Chain matched peaks, and carry each chain across the page beside its neighbours."""
    pairs = list(zip(peaks, peaks[1:], strict=False))
    links = [_matches(left, right, _SAME_LINE * spacing) for left, right in pairs]

    def drift(c: int, row: float) -> float:
        """How far the lines near ``row`` sink from slice c to the next."""
        start, end = peaks[c][list(links[c])], peaks[c + 1][list(links[c].values())]
        near = strengths[c][list(links[c])] / (1 + ((start - row) / (2 * spacing)) ** 2)
        return float(near @ (end - start) / (near.sum() + 0.1))

    def completed(known: dict[int, float]) -> Array:
        order = sorted(known)
        track = np.interp(np.arange(len(peaks)), order, [known[c] for c in order])
        for c in range(order[-1], len(peaks) - 1):
            track[c + 1] = track[c] + drift(c, track[c])
        for c in range(order[0] - 1, -1, -1):
            track[c] = track[c + 1] - drift(c, track[c + 1])
        return track

    chains = []
    for first, slice_peaks in enumerate(peaks):
        for start in set(range(len(slice_peaks))) - set(links[first - 1].values() if first else ()):
            members = {first: start}
            while (c := max(members)) < len(links) and members[c] in links[c]:
                members[c + 1] = links[c][members[c]]
            weight = sum(strengths[c][i] for c, i in members.items())
            chains.append((weight, {c: peaks[c][i] for c, i in members.items()}))
    lines: list[dict[int, float]] = []
    tracks: list[Array] = []
    for weight, chain in sorted(chains, key=lambda pair: -pair[0]):
        gaps = [np.mean([abs(track[c] - row) for c, row in chain.items()]) for track in tracks]
        nearest = int(np.argmin(gaps)) if gaps else 0
        if gaps and gaps[nearest] < _SAME_LINE * spacing:  # the same line, beyond a gap
            lines[nearest] = chain | lines[nearest]
            tracks[nearest] = completed(lines[nearest])
        elif weight > 0.4 and min(gaps, default=np.inf) > 0.6 * spacing:
            lines.append(chain)
            tracks.append(completed(chain))
    return tracks
