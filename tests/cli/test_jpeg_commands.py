import functools

import pytest
import torch
from PIL import Image

import torchrestore as tr
from tests.helpers import photo
from torchrestore.cli import main
from torchrestore.io.picture import upright
from torchrestore.operators.jpeg import standard_tables
from torchrestore.operators.jpeg_traces import earlier_compression

DARK = photo(250, 370, "motorcycle")[0, :, 60:135, 100:191] ** 2  # 75 × 91
TABLE = [6 + 2 * row + 7 * column for row in range(8) for column in range(8)]


def save(path, orientation=1, mode="RGB"):
    exif = Image.Exif()
    exif[0x0112] = orientation
    picture = Image.fromarray((255 * DARK).round().byte().permute(1, 2, 0).numpy())
    picture.convert(mode).save(path, qtables=[TABLE], exif=exif)
    return path


def run(command, source, *options):
    output = source.with_name("out.png")
    assert not main([command, str(source), "-o", str(output), "--overwrite", "--quiet", *options])
    return tr.io.read_image(output)


def close(result, expected):
    return (result - expected.clamp(0, 1)).abs().max() < 0.6 / 255


@pytest.mark.parametrize("orientation", range(1, 9))
def test_tables_and_grid_come_from_the_file_in_every_orientation(orientation, tmp_path):
    source = save(tmp_path / "a.jpg", orientation)
    stored, table = tr.io.read_image(save(tmp_path / "b.jpg")), torch.tensor(TABLE).reshape(8, 8)
    expected = tr.pretrained("deblock")(stored, quality=table, grid=(0, 0))
    assert close(run("deblock", source), upright(expected, orientation))
    # A pixel of the stored picture's first block, wherever it went, tells the grid.
    first = torch.zeros(75, 91)
    first[:8, :8] = 1
    grid = upright(first, orientation).nonzero()[0]
    layer = tr.JPEGEnhance(0.5, table.T if orientation > 4 else table)
    assert close(run("jpeg-enhance", source), layer(upright(stored, orientation), grid=grid))


@pytest.mark.parametrize(
    ("options", "curve"),
    [
        (["--gamma", "0.7"], 0.7),
        (["--curve", "0,0.8,1"], tr.ToneCurve([0, 0.8, 1])),
        (["--equalize", "--max-gain", "3"], tr.EqualizeHistogram(3)),
        (["--dehaze", "day"], tr.Dehaze()),
    ],
)
def test_curves(options, curve, tmp_path):
    source = save(tmp_path / "a.jpg")
    result = run("jpeg-enhance", source, "--quality", "30", "--mask", *options)
    expected = tr.JPEGEnhance(curve, 30).estimate(tr.io.read_image(source))
    assert close(result, expected.image)
    assert close(tr.io.read_image(tmp_path / "out.mask.png"), expected.mask)


@pytest.mark.parametrize("mode", ["L", "CMYK"])
@pytest.mark.parametrize("command", ["deblock", "jpeg-enhance"])
def test_grey_and_cmyk_files(command, mode, tmp_path):
    assert run(command, save(tmp_path / "a.jpg", mode=mode)).shape[1:] == (75, 91)


def test_a_dictionary_is_built_for_the_file_saved_and_used_again(tmp_path, monkeypatch):
    source = save(tmp_path / "a.jpg", 6)
    tr.io.write_image(tmp_path / "photos" / "cat.png", photo(96, 128, "cat")[0])
    options = ["--method", "dictionary", "--photographs", str(tmp_path / "photos")]
    with monkeypatch.context() as patch:
        patch.setattr(tr, "DictionaryDeblock", functools.partial(tr.DictionaryDeblock, size=32))
        built = run("jpeg-enhance", source, "--equalize", "--save-dictionary", *options)
    file = tmp_path / "out.dictionary.safetensors"
    assert tr.load(file).tables[0].T.flatten().tolist() == TABLE
    assert close(run("jpeg-enhance", source, "--dictionary", str(file)), built)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("jpeg-enhance --curve 0,x", "--curve takes numbers"),
        ("jpeg-enhance --gamma 0", "exponent"),
        ("jpeg-enhance --quality 0", "quality"),
        ("jpeg-enhance --save-dictionary", "--method dictionary"),
        ("jpeg-enhance --method dictionary --dehaze day", "needs a tone curve"),
        ("jpeg-enhance --dictionary deblock", "not a DictionaryDeblock"),
        ("deblock --model deblock-dictionary", "torchrestore restore"),
    ],
)
def test_mistakes_get_one_line(arguments, message, tmp_path, capsys):
    output = tmp_path / "out.png"
    assert main([*arguments.split(), str(save(tmp_path / "a.jpg")), "-o", str(output)])
    assert message in capsys.readouterr().err
    assert not output.exists()


def resaved(path, qualities, crop=(0, 0), orientation=1):
    """Save a photograph at each quality in turn, cropped before the last. Returns the original."""
    truth, exif = photo(256, 256)[0, :, :160, 80:235], Image.Exif()
    exif[0x0112] = orientation
    picture = Image.fromarray((255 * truth).round().byte().permute(1, 2, 0).numpy())
    for quality in qualities[:-1]:
        picture.save(path, quality=quality)
        picture = Image.open(path).copy()
    picture.crop((*crop[::-1], *picture.size)).save(path, quality=qualities[-1], exif=exif)
    return upright(truth[:, crop[0] :, crop[1] :], orientation)


@pytest.mark.parametrize("command", ["deblock", "restore --model deblock"])
@pytest.mark.parametrize(
    ("qualities", "crop"), [((15, 95), (0, 0)), ((30, 80), (0, 0)), ((20, 90, 95), (3, 6))]
)
def test_a_jpeg_that_was_saved_again_is_deblocked(tmp_path, command, qualities, crop):
    truth = resaved(tmp_path / "a.jpg", qualities, crop)
    name, *options = command.split()
    before = tr.metrics.psnr(tr.io.read_image(tmp_path / "a.jpg"), truth)
    assert tr.metrics.psnr(run(name, tmp_path / "a.jpg", *options), truth) > before + 0.8


@pytest.mark.parametrize("orientation", [2, 6, 7])
def test_the_earlier_grid_follows_the_orientation(tmp_path, orientation):
    resaved(tmp_path / "a.jpg", (20, 95), (3, 6), orientation)
    y = tr.io.read_image(tmp_path / "a.jpg")
    first = torch.zeros(157, 149)
    first[5:13, 2:10] = 1
    tables = standard_tables(torch.tensor([20]))[0]
    layer = tr.JPEGEnhance(0.5, tables.mT if orientation > 4 else tables)
    expected = layer(y, grid=upright(first, orientation).nonzero()[0])
    assert close(run("jpeg-enhance", tmp_path / "a.jpg"), expected)


@pytest.mark.parametrize("quality", [30, 75, 90, 100])
def test_a_single_save_shows_no_earlier_one(tmp_path, quality):
    resaved(tmp_path / "a.jpg", (quality,))
    picture = tr.io.read_picture(tmp_path / "a.jpg")
    assert earlier_compression(picture.image, picture.jpeg_tables) is None
