from pathlib import Path

import pytest
import torch

import torchrestore as tr
from tests.helpers import photo
from torchrestore.cli import main
from torchrestore.io import read_image, write_image
from torchrestore.tasks.dehaze.synthetic import day_haze


@pytest.fixture
def y(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean = photo(40, 56)[0]
    write_image("in.png", day_haze(clean))
    write_image("moved.png", day_haze(clean).roll(2, 2))
    write_image("grey.png", clean[:1])
    write_image("small.png", clean[:, :20])
    return read_image("in.png")


def run(line):
    return main([*line.split(), "-o", "out.png", "--quiet"])


def holds(path, expected):
    return (read_image(path) - expected.clamp(0, 1)).abs().max() < 0.004


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("dehaze --strength 0.5 --prior ellipsoid", tr.Dehaze(0.5, prior="ellipsoid")),
        ("dehaze --night --tile 32", tr.NightDehaze()),
        ("dehaze --underwater", tr.UnderwaterDehaze()),
        ("dehaze --underwater --no-balance --max-depth 3", tr.UnderwaterDehaze(3, balance=False)),
        ("dehaze --nir grey.png", lambda y: tr.NIRDehaze()(y, read_image("grey.png"))),
        ("reflection", tr.SeparateReflection()),
        ("reflection --method suppress --weight 0.004", tr.SuppressReflection(0.004)),
        (
            "reflection --remove grey.png",
            lambda y: tr.SeparateReflection()(y, mask=-read_image("grey.png")),
        ),
        ("intrinsic --linear", tr.IntrinsicImage()),
    ],
)
def test_commands_write_what_the_layers_return(y, line, layer):
    assert run(f"{line} in.png") == 0
    assert holds("out.png", layer(y))


def test_maps(y):
    assert run("dehaze --night --maps in.png") == 0
    result = tr.NightDehaze().estimate(y)
    assert holds("out.glow.png", result.glow)
    assert holds("out.transmission.png", result.transmission)


def test_views(y):
    assert run("reflection-views --layers in.png moved.png") == 0
    result = tr.MultiViewReflection().estimate(torch.stack([y, read_image("moved.png")]))
    assert holds("out.png", result.image)
    assert holds("out.reflection.png", result.reflection)


@pytest.mark.parametrize("name", ["in.png", "grey.png"])
def test_intrinsic_writes_the_shading_too(y, name):
    assert run(f"intrinsic {name}") == 0
    assert read_image("out.png").shape == read_image(name).shape
    assert read_image("out.shading.png").shape == (1, 40, 56)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("dehaze --underwater grey.png", "colour"),
        ("dehaze --nir small.png in.png", "same size"),
        ("dehaze --max-depth 2 in.png", "does not apply"),
        ("reflection --keep small.png in.png", "same size"),
        ("reflection-views in.png", "at least 2"),
        ("reflection-views in.png small.png", "same size"),
        ("reflection-views in.png grey.png", "all be grey"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(y, capsys, line, words):
    assert run(line) != 0
    assert words in capsys.readouterr().err
    assert not Path("out.png").exists()
