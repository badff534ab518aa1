import pytest

import torchrestore as tr
from tests.cli.helpers import close, result_of, save
from tests.helpers import noisy, photo
from torchrestore.cli import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("smooth --method fusion --weight 0.05", lambda: tr.L0Smooth(0.05, method="fusion")),
        ("smooth --fraction 0.3", lambda: tr.L0Project(0.3)),
        ("wls --weight 0.3", lambda: tr.WLSSmooth(0.3)),
        ("detail --gains 3,1", lambda: tr.DetailEnhance((3, 1))),
    ],
)
def test_a_command_equals_its_layer(line, layer):
    y = save("in.png", noisy(photo(16, 18), 0.1))
    close(result_of(f"{line} in.png"), layer()(y))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("smooth --fraction 0.1 --method potts", "drop --method"),
    ],
)
def test_mistakes_get_one_clear_line(line, words, capsys, tmp_path):
    save("in.png", photo(16, 16))
    save("small.png", photo(8, 8))
    assert main([*line.split(), "in.png", "-o", "out.png"]) != 0
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out.png").exists()
