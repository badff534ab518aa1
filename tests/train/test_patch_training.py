import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import photo
from torchrestore import io
from torchrestore.cli import main
from torchrestore.metrics import psnr


def striped(image):
    return torch.where(torch.arange(image.shape[-1]) % 7 == 3, 1.0, image)


@pytest.fixture(autouse=True)
def pairs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("astronaut", "coffee", "cat"):
        io.write_image(f"clean/{name}.png", photo(60, 60, name))
        io.write_image(f"striped/{name}.png", striped(photo(60, 60, name)))


def write_recipe(module, network, settings, steps, batch=4):
    network = {
        "class_path": f"torchrestore.learned.{network}",
        "init_args": {"patch": 4} | settings,
    }
    data = {"inputs": "striped", "targets": "clean", "crop": 24, "batch_size": batch}
    recipe = {
        "model": {"class_path": f"torchrestore.train.{module}", "init_args": {"network": network}},
        "data": {"class_path": "torchrestore.train.PairedImages", "init_args": data},
        "trainer": {"max_epochs": 1, "limit_train_batches": steps, "accelerator": "cpu"},
    }
    Path("recipe.yaml").write_text(yaml.safe_dump(recipe))


@pytest.mark.parametrize(
    ("module", "network", "settings", "steps"),
    [
        ("MixtureEM", "JointMixture", {"components": 12}, 15),
        ("CoupledDictionaries", "JointSparseCoding", {"atoms": 32, "iterations": 4}, 80),
        ("Perceptron", "BackToBackRBM", {"mean_units": 48, "covariance_units": 8}, 120),
    ],
)
def test_each_model_learns_from_a_users_pairs(module, network, settings, steps):
    write_recipe(module, network, settings, steps)
    assert main(["train", "recipe.yaml", "-o", "m.safetensors", "--quiet"]) == 0
    clean = photo(50, 50, "camera", 1)
    assert psnr(tr.load("m.safetensors")(striped(clean)), clean) > psnr(striped(clean), clean) + 2


def test_em_statistics_add_up_over_two_processes():
    write_recipe("MixtureEM", "JointMixture", {"components": 3}, 3, batch=4)
    assert main(["train", "recipe.yaml", "-o", "one.safetensors", "--quiet"]) == 0
    write_recipe("MixtureEM", "JointMixture", {"components": 3}, 3, batch=2)
    command = "-m torchrestore train recipe.yaml -o two.safetensors --quiet"
    command += " --trainer.devices 2 --trainer.strategy ddp"
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, *command.split()], check=True, env=environment, timeout=400)
    one, two = (tr.load(f"{name}.safetensors").state_dict() for name in ("one", "two"))
    assert 0 < one["mass"].sum() < 1
    assert_close(two, one, atol=1e-5, rtol=1e-3)
