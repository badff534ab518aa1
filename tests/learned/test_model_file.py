import json
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

import torchrestore as tr
from tests.contract.case import all_cases
from tests.helpers import photo, rand
from torchrestore import fidelity, priors, solvers
from torchrestore.io import FileFormatError

FIXTURE = Path(__file__).with_name("version-1.safetensors")
CASES = all_cases()


class Gain(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.channels, self.gain = channels, nn.Parameter(torch.ones(channels, 1, 1))

    def forward(self, y):
        return y * self.gain


class Forgetful(Gain):
    def __init__(self, width):
        super().__init__(width)


def nudged(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * rand(*parameter.shape).to(parameter)
    return model


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_layer_round_trips(case, tmp_path):
    layer, arguments = case.build(), case.arguments(photo(*case.size, channels=case.channels[0]))
    tr.save(layer, tmp_path / "m")
    with torch.no_grad():
        assert_close(tr.load(tmp_path / "m")(*arguments), layer(*arguments))


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.Sequential(
            nn.Conv2d(3, 3, 1, bias=False), nn.BatchNorm2d(3), nn.ReLU(), Gain(3)
        ),
        lambda: tr.TVDenoise(0.1 * rand(1, 1, 8, 8), learnable=True).double(),
        lambda: solvers.ADMM(
            (priors.L0(0.01, reference=rand(1, 8, 8)), priors.PlugAndPlay(Gain(3), 0.1)),
            fidelity=fidelity.Cauchy(0.3),
            iterations=3,
            per_iteration=True,
        ),
    ],
)
def test_compositions_round_trip_without_touching_the_random_state(build, tmp_path):
    model, y = nudged(build()).eval(), photo(8, 8)
    state = torch.get_rng_state()
    tr.save(model, tmp_path / "m")
    loaded = tr.load(tmp_path / "m")
    assert torch.equal(state, torch.get_rng_state())
    assert_close(loaded.state_dict(), model.state_dict())
    assert_close(loaded(y), model(y))


def test_a_version_1_file_still_opens():
    """The file holds a 1×1 convolution that halves the image, then TV of learned weight 0.07."""
    y = photo(16, 16)
    assert_close(tr.load(FIXTURE)(y), tr.TVDenoise(0.07, iterations=9)(y / 2))


def test_a_model_that_could_not_be_opened_is_not_saved(tmp_path):
    changed = nn.Conv2d(3, 3, 1)
    changed.extra = nn.Linear(2, 2)
    for model, cause in ((Forgetful(3), "which 'width'"), (changed, "cannot be built again")):
        with pytest.raises(ValueError, match=cause):
            tr.save(model, tmp_path / "m")
    assert not list(tmp_path.iterdir())


def forged(model=None, version="1"):
    metadata = {"format": "torchrestore", "version": version, "model": json.dumps(model)}
    return safetensors.torch.save({"x": torch.zeros(1)}, metadata)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: b"", "empty"),
        (lambda: FIXTURE.read_bytes()[:-3], "truncated"),
        (lambda: FIXTURE.read_bytes()[:40], "truncated"),
        (lambda: b"PK\x03\x04 as torch.save writes", "pickled"),
        (lambda: b"just some text", "not a model file"),
        (lambda: safetensors.torch.save({"x": torch.zeros(1)}), "not a torchrestore model"),
        (lambda: forged(version="2"), "newer release"),
        (lambda: forged({"class": "builtins:print", "settings": {}}), "no nn.Module"),
        (lambda: forged({"class": "this:s", "settings": {}}), "trust"),
        (lambda: forged({"class": "torchrestore:Unknown", "settings": {}}), "cannot be imported"),
    ],
)
def test_bad_files_get_a_clear_error(tmp_path, content, cause):
    (tmp_path / "m.safetensors").write_bytes(content())
    with pytest.raises(FileFormatError, match=f"m.safetensors: .*{cause}"):
        tr.load(tmp_path / "m.safetensors")
    assert "this" not in sys.modules
