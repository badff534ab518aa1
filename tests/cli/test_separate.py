from pathlib import Path

import pytest
import torch

import torchrestore as tr
from tests.cli.helpers import holds, run
from tests.helpers import photo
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


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("reflection", tr.pretrained("reflection")),
        ("reflection --strength 0.5", lambda y: tr.pretrained("reflection")(y, strength=0.5)),
        ("reflection --method separate", tr.SeparateReflection()),
        ("reflection --weight 0.002", tr.SeparateReflection(0.002)),
        ("reflection --method suppress --weight 0.004", tr.SuppressReflection(0.004)),
        (
            "reflection --remove grey.png",
            lambda y: tr.SeparateReflection()(y, mask=-read_image("grey.png")),
        ),
        ("intrinsic --linear", tr.IntrinsicImage()),
        ("reflection --method li", tr.SeparateReflection(method="source")),
        ("intrinsic --linear --method source", tr.IntrinsicImage(method="source")),
    ],
)
def test_commands_write_what_the_layers_return(y, line, layer):
    assert run(f"{line} in.png") == 0
    assert holds("out.png", layer(y))


@pytest.mark.parametrize("flag", ["--maps", "--layers"])
def test_views(y, flag):
    assert run(f"reflection-views {flag} in.png moved.png") == 0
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
        ("reflection --keep small.png in.png", "same size"),
        ("reflection --method learned --weight 1 in.png", "takes --strength"),
        ("reflection-views in.png", "at least 2"),
        ("reflection-views in.png small.png", "same size"),
        ("reflection-views in.png grey.png", "all be grey"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(y, capsys, line, words):
    assert run(line) != 0
    assert words in capsys.readouterr().err
    assert not Path("out.png").exists()
