import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchrestore import io

KERNEL = torch.tensor([[0.0, 0.25, 0.125], [0.5, 0.125, 0.0]])
TEXTS = [
    "0,0.25,0.125\n0.5,0.125,0",
    "0, 0.25, 0.125,\n0.5, 0.125, 0,\n\n",
    "0;0,25;0,125\n0,5;0,125;0\n;;\n",
    "sep=;\n0;0.25;0.125\n0.5;0.125;0",
    "0\t0,25\t0,125\n0,5\t0,125\t0",
    "# a comment\n  0   2.5e-1 .125\n  5E-01 .125 0",
    '"0","0,25","0,125"\n"0,5","0,125","0"',
    '0,"0,25","0,125"\n"0,5","0,125",0',
    "[[0, 2, 1],\n [4, 1, 0]]",
    "[0 2 1;\n 4 1 0];",
]


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_text_as_people_save_it(tmp_path, text, encoding, line_end):
    (tmp_path / "k.txt").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert_close(io.read_kernel(tmp_path / "k.txt"), KERNEL)


@pytest.mark.parametrize(
    "title", ["Kernel 3", "Flou mesuré; 2 x 3 px\n", "PSF, run 2,,\n,,\na,b,c"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("text", TEXTS[:7])
def test_a_title_is_skipped(tmp_path, title, encoding, text):
    (tmp_path / "k.csv").write_bytes(f"{title}\n{text}".encode(encoding))
    assert_close(io.read_kernel(tmp_path / "k.csv"), KERNEL)


@pytest.mark.parametrize("suffix", ["exr", "jxl", "npy", "NPY", "png", "tif", "csv", "txt"])
def test_round_trip(tmp_path, suffix):
    io.write_kernel(tmp_path / f"k.{suffix}", KERNEL)
    assert_close(io.read_kernel(tmp_path / f"k.{suffix}"), KERNEL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("# nothing", "no numbers"),
        ("1,2\n3", "line 2 has 1 numbers"),
        ("a,1\n1,2", "line 1 has 'a'"),
        ("Title\n1,2\nsum,3", "line 3 has 'sum'"),
        ("1 2 3 note\n1 2 3", "line 1 has 'note'"),
        ("1,,2", "line 1"),
        ("#DIV/0!,1\n1,2", "line 1 has '#DIV/0!'"),
        ("1;#N/A\n1;#NAME?", "line 1 has '#N/A'"),
        ("1 -1", "sums to 0"),
        ("1 nan", "NaN"),
    ],
)
def test_bad_text_is_named(tmp_path, text, cause):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(io.FileFormatError, match=f"k.csv: .*{cause}"):
        io.read_kernel(tmp_path / "k.csv")


def test_pickled_arrays_are_refused(tmp_path):
    np.save(tmp_path / "k.npy", np.array([{}], dtype=object))
    with pytest.raises(io.FileFormatError, match="k.npy"):
        io.read_kernel(tmp_path / "k.npy")
