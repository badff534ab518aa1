"""Model files: safetensors whose header holds a format version and the model's blueprint."""

import json
from collections.abc import Collection
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchrestore.io.errors import FileFormatError
from torchrestore.io.files import PathLike, atomic_path
from torchrestore.learned import blueprint

FORMAT, VERSION = "torchrestore", 1
_STATE = "state/"


def save(model: nn.Module, path: PathLike) -> None:
    """Write ``model``'s class, constructor settings and weights to one file, atomically."""
    content = serialise(model)
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def serialise(model: nn.Module) -> bytes:
    """The content of a model file, after checking that the model can be built from it."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    tensors: dict[str, Tensor] = {}
    description = json.dumps(blueprint.describe(model, tensors))
    tensors.update({_STATE + name: value for name, value in model.state_dict().items()})
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    try:
        _assemble(description, copies, {type(part).__module__ for part in model.modules()})
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"this {type(model).__name__} cannot be built again from its constructor's arguments, "
            f"so it was not saved: {error}"
        ) from error
    metadata = {"format": FORMAT, "version": str(VERSION), "model": description}
    return safetensors.torch.save(copies, metadata)


def load(path: PathLike, *, trust: Collection[str] = ()) -> nn.Module:
    """Open a model file, on the CPU and in eval mode. No pickled code runs.

    Args:
        trust: Packages that the file may import classes from, beyond torchrestore and torch.nn.
            Classes of your own that are already imported need no entry.

    Raises:
        FileFormatError: The file is truncated, foreign, or from a newer release.
    """
    with open(path, "rb") as raw:
        magic = raw.read(9)
    try:
        with safetensors.safe_open(Path(path), "pt") as file:
            metadata = file.metadata() or {}
            # Copies, so that the model does not depend on a mapping of the file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise FileFormatError(f"{path}: {_unreadable(magic)}") from error
    if metadata.get("format") != FORMAT:
        raise FileFormatError(f"{path}: a safetensors file, but not a torchrestore model")
    try:
        if int(metadata["version"]) > VERSION:
            raise ValueError(
                f"it has format version {metadata['version']}, from a newer release; this one "
                f"reads up to {VERSION}, so upgrade torchrestore"
            )
        trusted = [trust] if isinstance(trust, str) else trust
        return _assemble(metadata["model"], tensors, trusted).eval()
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise FileFormatError(f"{path}: cannot open this model: {cause}") from error


def _unreadable(magic: bytes) -> str:
    if not magic:
        return "the file is empty"
    if magic.startswith((b"PK", b"\x80")) and not magic.endswith(b"{"):
        return "a pickled checkpoint, which is never loaded; use the file from torchrestore.save"
    return "the model file is truncated or damaged" if magic[8:] == b"{" else "not a model file"


def _assemble(description: str, tensors: dict[str, Tensor], trust: Collection[str]) -> nn.Module:
    with torch.random.fork_rng(devices=[]):  # constructors draw initial weights
        model = blueprint.build(json.loads(description), tensors, trust)
    state = {name.removeprefix(_STATE): t for name, t in tensors.items() if name.startswith(_STATE)}
    for name, tensor in model.state_dict(keep_vars=True).items():
        if name in state and tensor.dtype != state[name].dtype:
            tensor.data = tensor.data.to(state[name].dtype)
    model.load_state_dict(state)
    return model
