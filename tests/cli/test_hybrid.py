"""experiment=hybrid's settings, on generated sentences. test_large_vocabulary.py has real ones."""

import dataclasses

import pytest
import toy_speech
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra

import hmmtorch as ht
from hmmtorch.cli.experiment import read_recipe
from hmmtorch.workflows import Hybrid

PLUGIN = """
import torch

class Recurrent(torch.nn.Module):
    def __init__(self, n_features, n_outputs, hidden):
        super().__init__()
        self.first, self.last = torch.nn.GRU(n_features, hidden), torch.nn.Linear(hidden, n_outputs)

    def forward(self, frames, lengths):
        return self.last(self.first(frames[:, ::2].transpose(0, 1))[0]).transpose(0, 1)
"""


def recipe(*overrides):
    GlobalHydra.instance().clear()
    with initialize_config_module("hmmtorch.conf", version_base=None):
        return read_recipe(compose("train", ["experiment=hybrid", *overrides]))


def test_the_two_networks_differ_only_in_their_loss_and_have_pythons_defaults():
    mmi, ce = recipe().hybrid, recipe("train=ce").hybrid
    assert (mmi.loss.keywords.items() >= Hybrid().loss.keywords.items(), ce.loss) == (True, None)
    assert mmi.network.keywords == ce.network.keywords
    for stage in (mmi, ce):
        assert dataclasses.replace(stage, network=None, loss=None) == Hybrid(loss=None)
    assert recipe("train=ml").second_stage is None
    assert recipe("features=pretrained", "train=ce").hybrid.network.keywords["subsampling"] == 2
    with pytest.warns(UserWarning, match=r"model\.network is not used"):
        recipe("train=sequence_mmi")


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sentences")
    train, test = toy_speech.on_disk(folder, 60), toy_speech.on_disk(folder, 12, seed=1)
    for name, part in {"train": train, "test": test}.items():
        rows = (f"{u.path},{u.label},{u.speaker}\n" for u in part)
        (folder / f"{name}.csv").write_text("path,label,speaker\n" + "".join(rows))
    ht.save(toy_speech.gaussians_of(train), folder / "ml")
    data = (f"data.{x}={folder}/{x}.csv" for x in ("train", "test"))
    return folder, ["train", "experiment=hybrid", "data=manifest", *data, f"init={folder}/ml"]


def test_a_users_network_is_trained_and_scored_with_just_its_plugin(hmmtorch, arguments):
    folder, command = arguments
    (folder / "own_network.py").write_text(PLUGIN)
    plugins = f"plugins={folder}/own_network.py"
    own = "model.network._target_=own_network.Recurrent", "+model.network.hidden=32"
    quick = "epochs=4", "batch_frames=400", "lr=0.03", "frequency_masking=0"
    run = hmmtorch(*command, plugins, *own, *(f"train.hybrid.{x}" for x in quick))
    assert run.metrics["error_rate"] < 0.3
    assert not (run.folder / "resume").exists()
    inputs = f"checkpoint={run.folder}/model.safetensors", f"input={folder}/test.csv"
    assert hmmtorch("score", *inputs, plugins).metrics == run.metrics


def test_adaptation_is_refused_before_any_training(hmmtorch, arguments):
    with pytest.raises(SystemExit, match="adapt is for Gaussians"):
        hmmtorch(*arguments[1], "adapt=true")
