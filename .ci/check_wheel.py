"""Unpack the built wheel elsewhere, and open every shipped model from there."""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
OPEN_ALL = """
import os, torchrestore as tr
assert tr.__file__.startswith(os.getcwd()), tr.__file__
print(*[name for name in tr.learned.pretrained_names() if tr.pretrained(name) is not None])
"""

(wheel,) = (ROOT / "dist").glob("*.whl")
expected = sorted(path.stem for path in (ROOT / "checkpoints").glob("*.safetensors"))
with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(wheel) as archive:
    archive.extractall(folder)
    found = subprocess.check_output([sys.executable, "-c", OPEN_ALL], cwd=folder, text=True).split()
    if not expected or found != expected or "torchrestore/py.typed" not in archive.namelist():
        sys.exit(f"{wheel.name} is incomplete: it has the models {found}, not {expected}")
print(f"{wheel.name} holds all {len(found)} models")
