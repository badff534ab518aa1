"""Matching inputs to targets, as real datasets name them."""

import collections
import re
from collections.abc import Callable
from pathlib import Path

from torchrestore.io.errors import warn
from torchrestore.io.files import PathLike, find_images, is_plain

_TARGET_WORDS = (
    "clean clear gt groundtruth high hq hr label mean norain orig original ref reference sharp "
    "target truth"
)
_INPUT_WORDS = (
    "blur blurred blurry corrupt degraded haze hazy in input low lq lr noise noisy rain rainy raw "
    "real snow"
)
TARGET_WORDS = frozenset(word + end for word in _TARGET_WORDS.split() for end in ("", "s"))
ROLE_WORDS = TARGET_WORDS | {word + end for word in _INPUT_WORDS.split() for end in ("", "s")}

Words = tuple[str, ...]


def list_problems(summary: str, problems: list[str]) -> ValueError:
    more = f"; and {len(problems) - 10} more" if len(problems) > 10 else ""
    return ValueError(f"{summary}: {'; '.join(problems[:10])}{more}")


def images_in(folder: PathLike) -> list[Path]:
    folder = existing_folder(folder)
    files = find_images(folder)
    if not files:
        raise ValueError(f"{folder}: the folder holds no images")
    return files


def existing_folder(folder: PathLike) -> Path:
    for path in (Path(folder).expanduser(), Path(str(folder).replace("\\", "/"))):
        if path.is_dir():
            return path
    raise ValueError(f"{folder}: no such folder")


def find_pairs(inputs: PathLike, targets: PathLike | None = None) -> list[tuple[Path, Path]]:
    """Pair each image below ``inputs`` with its partner below ``targets``.

    Names match without their extension and letter case. Failing that, they match without role words
    (``_rain``, ``_clean``, ``gt/``) and without words that all the files of one side share. Last,
    an input may add to its target's name (``7_0.8.jpg`` to ``7.png``). With one folder for both,
    the targets are the files whose names have a word such as ``clean`` or ``gt``.

    Raises:
        ValueError: Naming each file that has no partner, or more than one.
    """
    roots = existing_folder(inputs), existing_folder(inputs if targets is None else targets)
    files = [images_in(root) for root in roots]
    try:
        return _pair(files, roots)
    except ValueError as error:
        # A camera's raw or HEIC files may lie among pairs that are whole without them.
        plain = [[path for path in side if is_plain(path)] for side in files]
        if plain == files or not all(plain):
            raise
        try:
            pairs = _pair(plain, roots)
        except ValueError:
            raise error from None
    for path in sorted({path for side in files for path in side if not is_plain(path)}):
        warn(path, "left out, since the files pair up only without it and its like")
    return pairs


def _pair(files: list[list[Path]], roots: tuple[Path, Path]) -> list[tuple[Path, Path]]:
    left, right = (
        {path: _name(path, root) for path in side} for side, root in zip(files, roots, strict=True)
    )
    if roots[0].resolve() == roots[1].resolve():
        right = {path: name for path, name in left.items() if TARGET_WORDS & set(_words(name))}
        left = {path: name for path, name in left.items() if path not in right}
        if not left or not right:
            raise ValueError(
                f"{roots[0]}: cannot tell inputs from targets; put a word such as _clean or _gt in "
                "the targets' names, or give two folders"
            )
    elif roots[0].resolve() in roots[1].resolve().parents:
        left = _outside(left, roots[1])
    elif roots[1].resolve() in roots[0].resolve().parents:
        right = _outside(right, roots[0])
    attempts = [
        _match(left, right, lambda name: (name,)),
        _match(left, right, _without(ROLE_WORDS)),
        _match(left, right, _without(ROLE_WORDS | (_shared(left) ^ _shared(right)))),
        _match(left, right, _without(ROLE_WORDS), prefixes=True),
    ]
    pairs, problems = min(attempts, key=lambda attempt: len(attempt[1]))
    if problems:
        raise list_problems("the files do not pair up", problems)
    return pairs


def _name(path: Path, root: Path) -> str:
    return path.relative_to(root).with_suffix("").as_posix().casefold()


def _outside(names: dict[Path, str], folder: Path) -> dict[Path, str]:
    inner = folder.resolve()
    return {path: name for path, name in names.items() if inner not in path.resolve().parents}


def _words(name: str) -> Words:
    name = re.sub(r"ground.truth|no.rain", lambda match: re.sub(r"[\W_]", "", match[0]), name)
    return tuple(re.findall(r"\d+|[^\W\d_]+", name))


def _shared(names: dict[Path, str]) -> frozenset[str]:
    if len(names) < 2:  # a lone file shares its whole name
        return frozenset()
    common = set.intersection(*[set(_words(name)) for name in names.values()])
    return frozenset(word for word in common if not word.isdigit())


def _without(dropped: frozenset[str]) -> Callable[[str], Words]:
    return lambda name: tuple(word for word in _words(name) if word not in dropped)


def _match(
    inputs: dict[Path, str],
    targets: dict[Path, str],
    key: Callable[[str], Words],
    prefixes: bool = False,
) -> tuple[list[tuple[Path, Path]], list[str]]:
    by_key = collections.defaultdict(list)
    for path, name in targets.items():
        by_key[key(name)].append(path)
    pairs, problems, used = [], [], set()
    for path, name in inputs.items():
        words = key(name)
        while prefixes and len(words) > 1 and words not in by_key:
            words = words[:-1]
        partners = by_key.get(words, [])
        used.update(partners)
        if len(partners) == 1:
            pairs.append((path, partners[0]))
        elif partners:
            problems.append(f"{path} matches both {partners[0]} and {partners[1]}")
        else:
            problems.append(f"{path} has no target")
    return pairs, problems + [f"{path} has no input" for path in targets if path not in used]
