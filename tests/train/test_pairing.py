import pytest

from torchrestore.train import find_pairs


def make(root, names):
    for name in names.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


@pytest.mark.parametrize(
    ("folders", "inputs", "targets"),
    [
        ("x y", "x/A.JPG x/b.tif", "y/a.png y/B.png"),
        ("x y", "x/1_rain.png x/10_rain.png", "y/1_clean.jpg y/10_clean.jpg"),
        ("x y", "x/rain-001.png x/rain-002.png", "y/norain-001.png y/norain-002.png"),
        ("x y", "x/a_iso6400.png x/b_iso6400.png", "y/a_iso6400_tripod.png y/b_iso6400_tripod.png"),
        ("x y", "x/s1/0.png x/s2/0.png", "y/s1/0.png y/s2/0.png"),
        ("x y", "x/0001x4.png x/0002x4.png", "y/0001.png y/0002.png"),
        ("x y", "x/7_0.8.jpg x/7_0.9.jpg x/8_0.8.jpg", "y/7.png y/7.png y/8.png"),
        ("x y", "x/high_noon.png x/low_noon.png", "y/high_noon.png y/low_noon.png"),
        ("x x/gt", "x/a.png x/b.png", "x/gt/a.png x/gt/b.png"),
        ("d", "d/0_rain.png d/1_rain.png", "d/0_clean.png d/1_clean.png"),
        ("d d", "d/a.png d/b.png", "d/a_GT.png d/b_GT.png"),
        ("d", "d/s/blur/0.png d/t/blur/0.png", "d/s/sharp/0.png d/t/sharp/0.png"),
    ],
)
def test_names_from_real_datasets(tmp_path, folders, inputs, targets):
    first = folders.split()[0]
    make(tmp_path, f"{inputs} {targets} {first}/.DS_Store {first}/Thumbs.db {first}/._a.png")
    expected = [
        (tmp_path / a, tmp_path / b) for a, b in zip(inputs.split(), targets.split(), strict=True)
    ]
    assert sorted(find_pairs(*(tmp_path / name for name in folders.split()))) == sorted(expected)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("x/a.png x/b.png y/a.png", "b.png has no target"),
        ("x/1_rain.png y/1_clean.png y/2_clean.png", "2_clean.png has no input"),
        ("x/a.png y/b.png", "a.png has no target"),
        ("x/a.png y/a.png y/a.jpg", "matches both"),
        ("x/a.png y/notes.txt", "holds no images"),
        ("x/a.png", "no such folder"),
    ],
)
def test_problems_are_named(tmp_path, names, cause):
    make(tmp_path, names)
    with pytest.raises(ValueError, match=cause):
        find_pairs(tmp_path / "x", tmp_path / "y")
