"""Compiling kernels and running them on several threads."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]

# No "nnan" or "ninf": a NaN must stay a NaN.
_MATH = frozenset({"contract", "reassoc", "nsz"})

# Below this many values per thread, starting it costs more than it saves.
_MIN_WORK = 200_000


def _compile(function: Callable[..., Any], math: frozenset[str], **options: Any) -> Any:
    options.update(nogil=True, error_model="numpy", fastmath=set(math))
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, cached on disk where that is possible."""
    return _compile(function, _MATH)


def rsqrt_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A :func:`kernel` that may use refined hardware estimates of 1/√x, right to a few ulps."""
    return _compile(function, _MATH | {"afn", "arcp"})


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into its callers, with their options, so that their loops vectorise."""
    return numba.njit(inline="always")(function)


def array(tensor: Tensor) -> Array:
    """A C-contiguous NumPy view of a CPU tensor; a copy only if the tensor is not contiguous."""
    return tensor.detach().contiguous().numpy()


def empty(like: Tensor) -> Tensor:
    """Like ``torch.empty_like``. NumPy asks for huge pages, which spares most page faults."""
    return torch.from_numpy(np.empty(like.shape, like.new_empty(0).numpy().dtype))


def row_bands(rows: int, work: int) -> list[tuple[int, int]]:
    """Split ``rows`` into one ``(start, stop)`` range per thread that ``work`` values justify."""
    count = max(1, min(torch.get_num_threads(), rows, work // _MIN_WORK))
    return [(rows * i // count, rows * (i + 1) // count) for i in range(count)]


def run_parallel(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> None:
    """Make each call on a thread of its own.

    The threads are new each time: a pool, like numba's OpenMP, would not survive a fork.
    """
    errors: list[BaseException] = []

    def run(arguments: tuple[Any, ...]) -> None:
        try:
            function(*arguments)
        except BaseException as error:
            errors.append(error)

    threads = [threading.Thread(target=run, args=(arguments,)) for arguments in calls[1:]]
    for thread in threads:
        thread.start()
    run(calls[0])
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]


def over_rows(function: Callable[..., Any], rows: int, work: int, *arguments: Any) -> None:
    """Call ``function(*arguments, start, stop)`` on bands of rows in parallel."""
    run_parallel(function, [(*arguments, *band) for band in row_bands(rows, work)])
