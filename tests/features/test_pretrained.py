"""Tiny encoders with random weights, against transformers' own forward passes."""

import copy
import fnmatch
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from safetensors import safe_open
from safetensors.torch import load_file
from torch.nn.functional import layer_norm, pad
from torch.testing import assert_close
from toy_encoders import CONFIGS, saved_encoder

import hmmtorch as ht
from hmmtorch import workflows
from hmmtorch.features import MFCC, Endpointer, Pitch, PretrainedFrontEnd, encoders, pretrained


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("encoders")
    torch.manual_seed(0)
    return {name: saved_encoder(name, root) for name in CONFIGS}


@pytest.mark.parametrize("name", CONFIGS)
@torch.no_grad()
def test_the_frames_are_the_encoders_own_at_the_analysis_times(folders, name):
    front_end = PretrainedFrontEnd(folders[name], layers=[1, 2], n_outputs=None)
    network, signal = front_end._network(torch.device("cpu")), torch.randn(14_400)
    inputs = pad(network.normalized(signal), (3200, 8000))[None]
    model = transformers.AutoModel.from_pretrained(folders[name]).eval()
    if name == "whisper":
        mels = transformers.WhisperFeatureExtractor()(inputs[0].numpy(), max_length=25_600)
        model, inputs = model.encoder, torch.from_numpy(np.stack(mels.input_features))
    hidden = model(inputs, output_hidden_states=True).hidden_states
    mix = (layer_norm(hidden[1], [16]) + layer_norm(hidden[2], [16]))[0] / 2
    (features,) = front_end.extract([3 * signal], 16_000)
    share = 200 / 320 if name == "whisper" else 0.5 / 320
    expected = mix[10:-1].lerp(mix[11:], share)[: len(features)]
    assert_close(features[:, 1:], expected, atol=1e-4, rtol=0)
    assert len(network.layers) == 2


@pytest.mark.parametrize("name", CONFIGS)
def test_features_do_not_depend_on_the_batch(folders, name, monkeypatch):
    monkeypatch.setattr(pretrained, "_WINDOW_FRAMES", 64)
    front_end = PretrainedFrontEnd(folders[name], n_outputs=None, pitch=Pitch(), sample_rate=8000)
    signals = [torch.randn(n) for n in (50, 4000, 4100, 30_000)]
    alone = [front_end.extract([x], 8000)[0] for x in signals]
    assert_close(front_end.extract(signals, 8000), alone, atol=1e-4, rtol=0)
    assert [len(x) for x in alone] == [1, 24, 25, 187]


@pytest.mark.parametrize("name", ["whisper", "xls-r"])
@pytest.mark.parametrize("n_samples", [19_000, 30_080, 50_001])
def test_windows_leave_each_frame_in_its_place(folders, name, n_samples, monkeypatch):
    def placed(self, signal):  # Each frame is the sample at which it starts.
        return signal[: len(signal) - 2 * int(self.centre) : self.hop, None]

    monkeypatch.setattr(pretrained, "_WINDOW_FRAMES", 40)
    monkeypatch.setattr(encoders.Encoder, "embedded", placed)
    front_end, signal = PretrainedFrontEnd(folders[name], n_outputs=None), torch.arange(n_samples)
    monkeypatch.setattr(front_end, "_mixed", lambda _, inputs: inputs)
    assert front_end._encoded([signal])[0].equal(placed(front_end._network(signal.device), signal))


def test_the_reduction_is_pca_or_keeps_what_tells_the_words_apart(folders):
    front_end = PretrainedFrontEnd(folders["whisper"], n_outputs=1)
    with pytest.raises(ht.InputError, match="not fitted"):
        front_end.extract([torch.randn(999)], 16_000)
    frames, words = torch.randn(200, 30, 17), torch.arange(200) % 2
    frames[..., 1:9] += 3 * (speakers := torch.randn(200, 1, 1))
    frames[..., 9] += 3 * words[:, None]
    for labels, cause in [(None, speakers.flatten()), (words.tolist(), words)]:
        front_end.fit(list(frames), labels)
        kept = front_end.finish_cached(frames)[..., 1].mean(1)
        assert abs(np.corrcoef(kept, cause)[0, 1]) > 0.98


@pytest.fixture(scope="module")
def folds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("speech")
    corpus = ht.data.synthetic_digits(folder, train_speakers=2, test_speakers=1, takes=1)
    return ht.data.split_corpus(corpus)


def trained(folder, folds, output, tuned_layers=0, **options):
    parts = {"analysis": MFCC(hop_ms=20), "endpointer": Endpointer(), "sample_rate": 8000}
    front_end = PretrainedFrontEnd(folder, n_outputs=4, tuned_layers=tuned_layers, **parts)
    words = workflows.WordModels(front_end, ht.GaussianMixture, n_states=2, variance_floor=1.0)
    recipe = workflows.Recipe(held_out_fraction=0, **options)
    return workflows.train(folds, words, recipe, output=output)


def test_a_checkpoint_names_its_encoder_and_accepts_no_other(folders, folds, tmp_path):
    folder = shutil.copytree(folders["whisper"], tmp_path / "encoder")
    system = trained(str(folder), folds, tmp_path)
    with safe_open(path := tmp_path / "model.safetensors", "pt") as file:
        own = {x for x in file.keys() if x.startswith("front_end")}  # noqa: SIM118
        assert system.trained.model.front_end.revision in file.metadata()["hmmtorch"]
    assert own == {"front_end.reduction.axes", "front_end.reduction.center"}
    model, samples = ht.load(path), [ht.data.read_audio(u.path)[0] for u in folds[0].test]
    predicted = [row.predicted for row in system.results.predictions]
    assert model.predict(model.front_end.extract(samples, 8000)) == predicted

    transformers.AutoModel.from_config(CONFIGS["whisper"]).save_pretrained(folder)
    with pytest.raises(ht.InputError, match="its files have changed"):
        ht.load(path)


def test_mmi_alone_can_train_the_top_layer_and_it_is_saved(folders, folds, tmp_path):
    stage = workflows.Discriminative(
        parameters=["network"], network_lr=0.1, epochs=3, batch_size=10
    )
    system = trained(folders["whisper"], folds, tmp_path, 1, discriminative=stage)
    assert system.trained.epochs[-1].loss < system.trained.epochs[0].loss
    model, paths = ht.load(tmp_path / "model.safetensors"), [u.path for u in folds[0].test]
    frozen = copy.deepcopy(model.front_end)
    assert frozen.changes[0]["fc1_weight"].any()
    torch.nn.init.zeros_(frozen.changes[0]["fc1_weight"])
    tuned, before = (ht.data.FeatureCache(x).features(paths) for x in (model.front_end, frozen))
    assert not torch.allclose(tuned[0], before[0])
    assert model.predict(tuned) == [row.predicted for row in system.results.predictions]
    with pytest.raises(ht.InputError, match="needs the audio"):
        ht.fit_discriminative(model, list(tuned), [u.label for u in folds[0].test])


def test_what_is_missing_is_named(folders, tmp_path, monkeypatch):
    shutil.copy(f"{folders['whisper']}/config.json", tmp_path)
    with pytest.raises(ht.InputError, match=r"has no model\.safetensors"):
        PretrainedFrontEnd(str(tmp_path), n_outputs=None).extract([torch.randn(999)], 16_000)
    assert PretrainedFrontEnd(str(tmp_path), layers=[0.67, 1.0]).layers == [2, 3]
    with pytest.raises(ht.InputError, match="layers must be at most 3"):
        PretrainedFrontEnd(str(tmp_path), layers=4)
    (other := tmp_path / "other").mkdir()
    (other / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": {}}))
    with pytest.raises(ht.InputError, match="of the type 'own'"):
        PretrainedFrontEnd(str(other))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(ht.InputError, match="Cannot get the encoder no/model at revision v2"):
        PretrainedFrontEnd("no/model", revision="v2")
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ht.InputError, match="needs the pretrained extra"):
        PretrainedFrontEnd("no/model")


def test_pickled_weights_are_loaded_only_if_they_are_plain_tensors(folders, tmp_path):
    def features(folder):
        return PretrainedFrontEnd(str(folder), n_outputs=None).extract([signal], 16_000)

    signal, weights = torch.randn(999), load_file(f"{folders['hubert']}/model.safetensors")
    for name, content in {"plain": weights, "other": weights | {"path": Path()}}.items():
        (tmp_path / name).mkdir()
        shutil.copy(f"{folders['hubert']}/config.json", tmp_path / name)
        torch.save(content, tmp_path / name / "pytorch_model.bin")
    assert_close(features(tmp_path / "plain"), features(folders["hubert"]))
    with pytest.raises(ht.InputError, match="Cannot load the encoder"):
        features(tmp_path / "other")


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        (["model.safetensors"], ["model.fp32-00001-of-00002.safetensors", "pytorch_model.bin"]),
        (
            ["model-00001-of-00002.safetensors", "model.safetensors.index.json"],
            ["pytorch_model.bin"],
        ),
        (["pytorch_model.bin"], ["tf_model.h5"]),
    ],
)
def test_only_one_form_of_the_weights_is_downloaded_and_only_once(
    wanted, others, tmp_path, monkeypatch
):
    def download(name, revision, allow_patterns, local_files_only):
        online.append(not local_files_only)
        for pattern in () if local_files_only else allow_patterns:
            for file in fnmatch.filter(["config.json", *wanted, *others], pattern):
                (tmp_path / file).touch()
        return tmp_path

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    for first in (True, False):
        online = []
        encoders._folder(encoders.Source("some/model", tmp_path.name), encoders._WEIGHTS)
        assert sorted(x.name for x in tmp_path.iterdir()) == ["config.json", *wanted]
        assert any(online) == first
