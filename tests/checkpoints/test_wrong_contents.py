"""Checkpoints whose checksum is right, and whose contents are not."""

import json
import os
import random
from pathlib import Path

import pytest
import safetensors.torch
import torch
from checkpoints.make import answers, load

import hmmtorch as ht
from hmmtorch.models import checkpoint

FILES = {x.stem: x for x in sorted(Path(__file__).parent.glob("format_*/*.safetensors"))}
INDEXED = [
    *("sparse", "silence", "templates", "diphones", "transcriber", "trigrams", "large_vocabulary"),
    *("network_chain", "network_ctc", "network_hybrid", "semi_markov_uniform", "streams"),
]


def edited(name, edit, path):
    with safetensors.safe_open(FILES[name], "pt") as file:
        header = json.loads(file.metadata()["hmmtorch"])
    tensors = {x: y.clone() for x, y in safetensors.torch.load_file(FILES[name]).items()}
    header["model"] = header["model"] or json.loads(tensors.pop("hmmtorch").numpy().tobytes())
    edit(header["model"]["settings"], tensors)
    header["crc32"] = checkpoint._checksum(header["model"], tensors)
    safetensors.torch.save_file(tensors, path, {"hmmtorch": json.dumps(header)})
    return path


def setting(name, place, value):
    return lambda _, tensors: tensors[name].view(-1)[place].fill_(value)


def reverse(name):
    return lambda _, tensors: tensors.update({name: tensors[name].flip(0)})


def with_cycle(settings, _):
    trees = settings["context"]["settings"]
    trees.update(questions=[[0, ["x"]]], splits=[[0, 0, trees["roots"][0]]])
    trees["roots"][:2] = 0, 0  # There are as many states as before.


def with_state(state):
    return lambda settings, _: settings["context"]["settings"]["tying"][0][4].__setitem__(0, state)


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("trigrams", reverse("language_model.pairs"), "out of order"),
        ("trigrams", reverse("language_model.longer"), "out of order"),
        ("trigrams", setting("language_model.pairs", 1, 99), "bigrams hold 99"),
        ("trigrams", setting("language_model.longer", 1, -1), "words hold -1"),
        ("trigrams", setting("language_model.longer", -2, 40), "histories hold 40"),
        ("trigrams", setting("language_model.table", 0, torch.nan), "NaN"),
        ("large_vocabulary", with_cycle, "not trees"),
        ("transcriber", with_state(500), "damaged"),
        ("transcriber", with_state(-2), "tying table"),
        ("sparse", setting("transitions.arcs.targets", 0, 2), "arcs hold 2"),
        (
            "sparse",
            lambda _, x: x.update({"transitions.sizes": torch.ones(1)}),
            "must be torch.int",
        ),
        ("silence", setting("transitions.sizes", 0, 5), "sizes hold 5"),
        ("diphones", setting("states.rows", 0, 10**6), "rows hold"),
        ("diphones", setting("states.sizes", 0, 0), "sizes hold 0"),
        ("diphones", setting("states.groups", 0, -1), "groups hold -1"),
        ("diphones", setting("links", 1, 7), "diphones hold 7"),
    ],
)
def test_a_bad_index_is_refused_on_loading(name, edit, message, tmp_path):
    with pytest.raises(ht.InputError, match=f"Cannot load {tmp_path}.*{message}"):
        ht.load(edited(name, edit, tmp_path / "model"))


def integers(value):
    """Each list or dict that holds an integer, with its key."""
    for key, part in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(part, dict | list):
            yield from integers(part)
        elif type(part) is int:
            yield value, key


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", INDEXED)
def test_a_seeded_edit_is_refused_or_leaves_a_model_that_runs(name, tmp_path):
    rng, n_refused = random.Random(name), 0

    def edit(settings, tensors):
        tables = [x.view(-1) for x in tensors.values() if x.dtype in (torch.int32, torch.int64)]
        cells = [(x, rng.randrange(len(x))) for x in tables * 5 if len(x)]
        owner, key = rng.choice([*integers(settings), *cells])
        owner[key] = rng.choice([-7, -1, 0, 1, 1000, int(owner[key]) + 1, int(owner[key]) - 1])

    for _ in range(int(os.environ.get("HMMTORCH_EDITS", 15))):
        try:
            answers(load(edited(name, edit, tmp_path / "model"), name))
        except ht.InputError:
            n_refused += 1
    assert n_refused


def test_a_large_lexicon_is_a_tensor_and_leaves_the_header_small(tmp_path):
    lexicon = ht.Lexicon({f"слово{number}": "а б" for number in range(40_000)})  # noqa: RUF001
    ht.save(ht.Transcriber(ht.GaussianMixture(1), lexicon), path := tmp_path / "model")
    assert int.from_bytes(path.read_bytes()[:8], "little") < 5000
    assert ht.load(path).lexicon.pronunciations == lexicon.pronunciations
