import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.decoding import Edits
from hmmtorch.training.templates.diphone_tokens import token_distances

PLACES = {"pau": [0, 0, 0], "a": [5, 0, 2], "i": [0, 5, 2], "s": [-5, 0, 2], "t": [0, -5, 2]}


def speech(count, *, seed=0, noise=0.4, never=("i", "a")):
    """Frames that glide from the middle of each phone to the next, transcripts, and spans."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(count):
        phones = ["pau"]
        while len(phones) < 8:
            phone = rng.choice([*"aist"]).item()
            phones += [phone] * (phone != phones[-1] and (phones[-1], phone) != never)
        lengths = [rng.integers(6, 70), *rng.integers(5, 10, 7), rng.integers(6, 20)]
        ends, phones = np.cumsum(lengths), [*phones, "pau"]
        knots = [ends[0] - 3, *(ends - np.divide(lengths, 2))[1:-1], ends[-2] + 3]
        tracks = [
            np.interp(np.arange(ends[-1]), knots, x)
            for x in zip(*map(PLACES.get, phones), strict=True)
        ]
        frames = torch.tensor(np.transpose(tracks) + rng.normal(0, noise, (ends[-1], 3))).float()
        rows.append(
            (frames, " ".join(phones), list(zip(phones, ends - lengths, ends, strict=True)))
        )
    return map(list, zip(*rows, strict=True))


TRAIN, TEXTS, SPANS = speech(30)
TEST, TRUTH, TIMES = speech(5, seed=1, never=())


def train(data=(TRAIN, TEXTS, SPANS), max_iter=0, **options):
    edit_rules = ht.EditRules(pauses=["pau"])
    model = ht.TemplateTranscriber(
        list(PLACES), 3, vowels=[*"ai"], edit_rules=edit_rules, **options
    )
    model.history = ht.fit(model, *data[:2], phones=data[2], max_iter=max_iter)
    return model


def errors(model, sequences, texts):
    return Edits.sum(map(model.edit_rules.edits, texts, model.predict(sequences))).errors


@pytest.fixture(scope="module")
def trained():
    return train()


def test_it_recognises_even_a_diphone_never_seen_and_finds_the_times(trained):
    assert any("i a" in text for text in TRUTH)
    assert trained.predict(TEST) == TRUTH
    for found, truth in zip(trained.align(TEST, TRUTH), TIMES, strict=True):
        assert np.abs(np.array([x[1:] for x in found.phones]) - [x[1:] for x in truth]).max() <= 3
        assert [x.label for x in found.states if x.label != "pau"][:2] == [
            "-pau",
            f"pau-{truth[1][0]}",
        ]


@pytest.mark.parametrize(
    "options",
    [
        {
            "covariance": "spherical",
            "average": False,
            "duration_density": "window",
            "bigram": False,
        },
        {"covariance": "diagonal", "covariance_tokens": 5},
        {"covariance_tokens": None, "beam": None},
        {"n_templates": 2, "correlated": True, "max_iter": 1},
        {"unit": "phone", "max_iter": 1},
        {"min_tokens": 1000},
    ],
    ids=str,
)
def test_each_variant_works_and_is_saved_whole(options, tmp_path):
    model = train(**options)
    assert errors(model, TEST, TRUTH) <= 1
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model").decide(TEST) == model.decide(TEST)


def test_the_five_covariance_forms_have_the_papers_numbers_of_matrices():
    def different(**options):
        states = train(**options).states
        return len(states.whitening[states.groups].flatten(1).unique(dim=0))

    assert different(covariance="spherical") == 1
    assert different(covariance="diagonal", covariance_tokens=None) == 8 + 1  # And the pause's.
    assert different(covariance="full", covariance_tokens=10) > 2 * 11


def test_a_correlated_model_finds_how_the_noise_carries_over():
    clean, texts, spans = speech(30, noise=0.0)
    for frames in clean:
        noise = torch.zeros(3)
        for frame in frames:
            frame += (noise := 0.8 * noise + torch.randn(3))
    predictor = train((clean, texts, spans), correlated=True).states.predictor
    assert_close(predictor, 0.8 * torch.eye(3), atol=0.12, rtol=0)


def test_segmenting_anew_recovers_from_shifted_labels():
    late = [[(x, a + 3 * bool(a), min(b + 3, own[-1][2])) for x, a, b in own] for own in SPANS]
    once, again = (train((TRAIN, TEXTS, late), max_iter=n) for n in (0, 3))
    assert again.history[2] > again.history[1] > again.history[0] + 20
    scores = [sum(x.score for x in model.decide(TEST)) for model in (once, again)]
    assert scores[1] > scores[0] + 0.05


def test_segmenting_anew_leaves_the_halves_that_rare_diphones_fall_back_on(trained):
    model = copy.deepcopy(trained)
    ht.fit(model, TEST, TRUTH, max_iter=1)
    rare = model.links[:, :2].tolist().index([model.numbers["i"], model.numbers["a"]])
    rows = model.states.rows[rare, : model.states.sizes[rare]]
    assert model.states.location[rows].equal(trained.states.location[rows])
    assert not model.states.location.equal(trained.states.location)


def test_the_distance_between_tokens_ignores_a_linear_stretch():
    x = torch.cat(
        [torch.linspace(0, 1, 5), torch.linspace(0, 1, 9), torch.full((3,), 2.0), torch.zeros(4)]
    )
    tokens = torch.tensor([[0, 0, 5], [5, 5, 14], [14, 14, 17], [17, 17, 21]])
    distances = token_distances(x[:, None], tokens, tokens, 10)
    assert_close(distances[[0, 2], [1, 3]], torch.tensor([0.0, 4.0]), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "objective", [ht.MMI(acoustic_scale=0.3), ht.Corrective(acoustic_scale=0.3)]
)
def test_discriminative_training_removes_errors(objective):
    data = list(speech(16, noise=3.0))
    model = train(data, average=False, covariance="diagonal")
    before, start = errors(model, *data[:2]), copy.deepcopy(model.states)
    ht.fit_discriminative(model, *data[:2], objective=objective, epochs=4, batch_size=2, lr=0.03)
    assert errors(model, *data[:2]) < 0.6 * before
    assert not any(map(torch.equal, model.states.parameters(), start.parameters()))


@pytest.mark.parametrize("unit", ["diphone", "phone"])
def test_pauses_at_the_ends_need_not_be_written(unit):
    model, bare = train(unit=unit), [text[4:-4] for text in TRUTH]
    with torch.inference_mode():
        assert model.align(TEST, bare) == model.align(TEST, TRUTH)


def test_a_phone_with_no_frames_and_pauses_that_are_all_short_still_get_states():
    starts = [own[0][2] - 5 for own in SPANS]
    data = [x[a : own[-1][1] + 5] for x, a, own in zip(TRAIN, starts, SPANS, strict=True)]
    spans = [
        [(x, max(0, b - a), min(c - a, len(frames))) for x, b, c in own]
        for frames, a, own in zip(data, starts, SPANS, strict=True)
    ]
    spans[0].insert(2, ("q", spans[0][2][1], spans[0][2][1]))
    model = ht.TemplateTranscriber([*PLACES, "q"], 3, edit_rules=ht.EditRules(pauses=["pau"]))
    ht.fit(model, data, phones=spans, max_iter=0)
    assert all(model.align([data[0], *TEST], [[x[0] for x in spans[0]], *TRUTH]))


def test_refitting_keeps_what_the_new_data_does_not_cover():
    model = train(unit="phone", covariance_tokens=5)
    before, end = copy.deepcopy(model.states), SPANS[0][1][2]
    ht.fit(model, [TRAIN[0][:end]], [TEXTS[0][:5]], max_iter=1)
    for name in ("whitening", "log_durations"):
        changed = getattr(before, name) != getattr(model.states, name)
        assert 0 < changed.flatten(1).any(1).sum() <= 6


def test_mistakes_are_explained(trained):
    assert trained.predict([TEST[0][:1]]) == [None]
    assert trained.align([TEST[0][:9], TEST[0]], [TRUTH[0], ""]) == [None, None]
    with pytest.raises(ht.InputError, match=r"sequences\[0\] has 'x'"):
        trained.align(TEST[:1], ["a x"])
    with pytest.raises(ht.InputError, match="with their times"):
        train((TRAIN, TEXTS, None))
