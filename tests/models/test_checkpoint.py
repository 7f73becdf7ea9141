import json
import os

import pytest
import safetensors.torch
import torch
from toy_models import FORMS, draw, random_hmm

import hmmtorch as ht


@pytest.mark.parametrize("form", [*FORMS, "categorical"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_models_come_back_exactly(tmp_path, form, dtype):
    hmm = random_hmm(form, topology="left_to_right", force_end=True).to(dtype)
    other = random_hmm(form, n_states=2).to(dtype)
    recognizer = ht.Recognizer.from_hmms({"北京": hmm, 7: other}, class_priors={"北京": 1, 7: 9})
    recognizer.set_acoustic_scale(0.3, per_frame=True)
    sequences = draw(hmm, 3)
    for model in (hmm, recognizer):
        ht.save(model, tmp_path / "model.safetensors")
        loaded = ht.load(tmp_path / "model.safetensors")
        assert loaded.initialized
        assert all(p.requires_grad for p in loaded.parameters())
        assert loaded.log_prob(sequences).equal(model.log_prob(sequences))
    assert loaded.labels == ["北京", 7]
    assert loaded.predict_proba(sequences).equal(recognizer.predict_proba(sequences))


@pytest.fixture
def saved(tmp_path):
    ht.save(random_hmm(), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*model\.safetensors"):
        ht.save(random_hmm(), saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-9],
        lambda content: content[:-20] + bytes([content[-20] ^ 1]) + content[-19:],
        lambda content: content.replace(b"1e-06", b"1e-05"),
    ],
)
def test_damage_is_noticed(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ht.InputError, match=r"model\.safetensors: it is damaged"):
        ht.load(saved)


@pytest.mark.parametrize(
    ("metadata", "message"),
    [(None, "did not write it"), ({"hmmtorch": json.dumps({"format_version": 99})}, "Upgrade")],
)
def test_a_foreign_or_newer_file_is_explained(saved, metadata, message):
    safetensors.torch.save_file({"x": torch.zeros(1)}, saved, metadata)
    with pytest.raises(ht.InputError, match=message):
        ht.load(saved)
