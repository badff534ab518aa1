"""Running a command in the current folder, for the tests of each family."""

from torch.testing import assert_close

import torchrestore as tr
from torchrestore.cli import main
from torchrestore.io import read_image


def save(name, image):
    tr.io.write_image(name, image[0])
    return tr.io.read_image(name)


def result_of(line):
    assert main([*line.split(), "-o", "out.png"]) == 0
    return tr.io.read_image("out.png")


def close(written, expected):
    assert_close(written, expected.clamp(0, 1), atol=0.6 / 255, rtol=0)


def run(line):
    return main([*line.split(), "-o", "out.png", "--quiet"])


def holds(path, expected):
    return (read_image(path) - expected.clamp(0, 1)).abs().max() < 0.004
