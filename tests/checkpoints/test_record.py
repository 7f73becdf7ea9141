import json
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
from checkpoints.make import answers, load
from hypothesis import given, settings, strategies as st

import hmmtorch as ht
from hmmtorch.models import checkpoint

FILES = sorted(Path(__file__).parent.glob("format_*/*.safetensors"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_recorded_checkpoint_still_gives_its_answers(path):
    expected = json.loads(path.with_name("answers.json").read_text())[path.stem]
    near = [pytest.approx(x, rel=1e-3, abs=1e-4) if isinstance(x, float) else x for x in expected]
    assert answers(load(path, path.stem)) == near


def test_every_kind_of_model_and_every_format_is_on_record():
    assert len({x.parent for x in FILES}) == checkpoint.FORMAT_VERSION
    texts = b"".join(x.read_bytes() for x in FILES).replace(b"\\", b"")
    kinds = [x for x in ht.__all__ if isinstance(getattr(ht, x), type)]
    kinds = {x for x in kinds if issubclass(getattr(ht, x), ht.Component)}
    abstract = {"Component", "Emission", "Rejector", "Codebook", "SequenceModel"}
    assert [x for x in kinds - abstract if f'"{x}"'.encode() not in texts] == []


def test_a_program_that_only_loads_knows_every_class_that_a_file_may_name():
    program = (
        "import hmmtorch as ht; ht.load; from hmmtorch.component import _TYPES; known = {*_TYPES}\n"
        "import hmmtorch.workflows; [getattr(ht, x) for x in ht.__all__]; print({*_TYPES} - known)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def rewritten(tmp_path, change):
    """A file that is whole, but whose description is changed."""
    path = next(x for x in FILES if x.stem == "hmm_full")
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["hmmtorch"])
    tensors = safetensors.torch.load_file(path)
    change(header["model"]["settings"]["emissions"])
    header["crc32"] = checkpoint._checksum(header["model"], tensors)
    safetensors.torch.save_file(tensors, tmp_path / "model", {"hmmtorch": json.dumps(header)})
    return tmp_path / "model"


def test_loading_imports_nothing_that_the_file_names(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ht.InputError, match=r"'planted\.Thing', which is not defined"):
        ht.load(rewritten(tmp_path, lambda part: part.update(type="planted.Thing")))
    assert "planted" not in sys.modules


def test_a_size_in_the_file_is_held_to_the_limits(tmp_path):
    with pytest.raises(ht.InputError, match="the limit is"):
        ht.load(rewritten(tmp_path, lambda part: part["settings"].update(n_features=10**6)))


@settings(max_examples=60)
@given(path=st.sampled_from(FILES), place=st.floats(0, 0.999), flip=st.integers(0, 255))
def test_a_damaged_file_is_refused_or_unharmed(tmp_path_factory, path, place, flip):
    content, copy = bytearray(path.read_bytes()), tmp_path_factory.getbasetemp() / "damaged"
    index = int(place * len(content))
    content[index] ^= flip
    copy.write_bytes(content if flip else content[:index])
    try:
        model = load(copy, path.stem)
    except ht.InputError as error:
        message = str(error)
    else:
        message = str(copy)
        assert answers(model) == answers(load(path, path.stem))
    assert str(copy) in message
