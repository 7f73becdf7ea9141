"""The hybrid stage and its parts, on generated sentences."""

import functools
import itertools
import logging

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from toy_speech import gaussians_of, on_disk, small_hybrid, train_hybrid, transcriber

import hmmtorch as ht
from hmmtorch.data import FeatureCache
from hmmtorch.distributed import SINGLE_PROCESS
from hmmtorch.features import FrontEnd, MelBands, ReadyFeatures
from hmmtorch.models.checkpoint import load_with_plugins
from hmmtorch.models.continuous.acoustic import NetworkModel
from hmmtorch.models.continuous.speaker_normalization import SpeakerNormalization
from hmmtorch.training.engine import Measured, StepEngine
from hmmtorch.training.hybrid import loop
from hmmtorch.training.hybrid.alignments import PhoneAlignments, Segments
from hmmtorch.training.hybrid.augmentation import FrameAugmentation
from hmmtorch.training.hybrid.chunks import Chunks
from hmmtorch.training.hybrid.criteria import CrossEntropy, OutputCounts, aligned_outputs
from hmmtorch.training.hybrid.muon import Muon, optimizers_for
from hmmtorch.workflows import Hybrid, Recipe, score


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sentences")
    return gaussians_of(train := on_disk(folder, 90)), train, on_disk(folder, 30, seed=1)


@pytest.mark.parametrize("loss", [ht.MMILoss, None], ids=["mmi", "ce"])
def test_a_network_learns_and_its_checkpoint_recognises_new_speakers(corpus, tmp_path, loss):
    gaussians, train, test = corpus
    model, _, epochs, _ = train_hybrid(gaussians, train, small_hybrid(loss=loss), tmp_path)
    assert [x.epoch for x in epochs] == [0, 1, 2, 3, 4]
    assert epochs[-1].held_out_loss < epochs[0].held_out_loss / 2
    assert epochs[-1].held_out_error_rate < 0.5 < epochs[0].held_out_error_rate
    ht.save(model, tmp_path / "model")
    results = score(ht.load(tmp_path / "model"), test)
    assert results.error_rate.rate < 0.1
    assert results.predictions == score(model, test).predictions


def test_a_run_that_is_stopped_within_an_epoch_ends_as_if_it_was_not(
    corpus, tmp_path, monkeypatch, caplog
):
    stage, steps, step = small_hybrid(epochs=2, averaging=0.6), [], loop.NetworkLoop._step

    def counted(self, chunks, *place):
        steps.append(place)
        if steps.count((2, 3)) == 2 and place == (2, 3):
            raise KeyboardInterrupt
        step(self, chunks, *place)

    monkeypatch.setattr(loop, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(loop.NetworkLoop, "_step", counted)
    whole, n_steps = train_hybrid(*corpus[:2], stage, tmp_path / "whole"), len(steps)
    with pytest.raises(KeyboardInterrupt):
        train_hybrid(*corpus[:2], stage, tmp_path)
    monkeypatch.delattr(PhoneAlignments, "of")  # Another processor might align differently.
    with caplog.at_level(logging.INFO):
        resumed = train_hybrid(*corpus[:2], stage, tmp_path)
    assert len(steps) == 2 * n_steps + 1
    assert_close(resumed.model.state_dict(), whole.model.state_dict(), atol=0, rtol=0)
    assert resumed.epochs == whole.epochs
    assert "resuming after 1 epochs and 3 steps" in caplog.text
    train_hybrid(*corpus[:2], small_hybrid(epochs=2, averaging=0.6, lr=0.01), tmp_path)
    assert len(steps) == 3 * n_steps + 1  # Other settings start again.


def test_the_rate_follows_the_schedule_and_the_last_weights_are_averaged(
    corpus, tmp_path, monkeypatch
):
    rates, weights, step = [], [], Muon.step

    def recorded(self):
        step(self)
        rates.append(self.param_groups[0]["lr"])
        weights.append(self.param_groups[0]["params"][0].detach().clone())

    monkeypatch.setattr(Muon, "step", recorded)
    stage = small_hybrid(epochs=1, warmup=0.25, decay=0.5, averaging=0.5)
    network = train_hybrid(*corpus[:2], stage, tmp_path).model.network_model.network
    times = (np.arange(len(rates)) + 0.5) / len(rates)
    assert rates == pytest.approx(np.interp(times, [0, 0.25, 0.5, 1], [0, 0.02, 0.02, 0]))
    assert_close(network.first.weight.detach(), torch.stack(weights)[times > 0.5].mean(0))


class Convolution(torch.nn.Module):
    def __init__(self, n_features, n_outputs, hidden=32):
        super().__init__()
        self.first = torch.nn.Conv1d(n_features, hidden, 8, stride=2, padding=3)
        self.last = torch.nn.Linear(hidden, n_outputs)

    def forward(self, frames):
        return self.last(self.first(frames.mT).relu().mT)


def test_a_plain_network_has_its_own_rate_and_is_remade_from_its_class(corpus, tmp_path):
    network = functools.partial(Convolution, hidden=48, width=None)
    stage = small_hybrid(network=network, autocast=True)
    model = train_hybrid(*corpus[:2], stage, tmp_path, choose_weights=True).model
    assert model.network_model.subsampling == 2
    assert model.confidence_scale is not None  # The weights were chosen.
    ht.save(model, tmp_path / "model")
    plugin = type(itertools)("plugin")
    plugin.Convolution = Convolution
    loaded = load_with_plugins(tmp_path / "model", "cpu", [plugin])
    assert score(loaded, corpus[2]).error_rate.rate < 0.15


def test_a_recording_that_cannot_be_aligned_is_named_and_left_out(corpus, tmp_path, caplog):
    gaussians, train, _ = corpus
    wrong = [train[0]._replace(label="dad " * 40), *train[1:]]
    assert train_hybrid(gaussians, wrong, small_hybrid(epochs=1), tmp_path).epochs.n_skipped == 1
    assert f"1 recordings, such as {train[0].path}, could not be aligned" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": 0}, "epochs"),
        ({"warmup": 2}, "warmup"),
        ({"autocast": "yes"}, "autocast"),
        ({"beam": -1}, "beam"),
        ({"network": torch.nn.Linear(3, 3)}, "_partial_"),
        ({"network": torch.nn.Linear}, "cannot be made from n_outputs="),
        ({"network": lambda n_outputs: torch.nn.Linear(3, 2)}, "must return scores of shape"),
        ({"network": functools.partial(ht.FactoredTDNN, width=1)}, "width"),
        ({"loss": functools.partial(ht.MMILoss, leak=2)}, "leak"),
    ],
)
def test_a_bad_setting_is_named_before_anything_is_trained(corpus, options, message):
    with pytest.raises(ht.InputError, match=message):
        Recipe(hybrid=Hybrid(**options)).check(corpus[0])


def test_a_recording_is_not_held_out_if_it_is_far_more_than_the_fraction(corpus, tmp_path):
    stage = small_hybrid(epochs=1)
    trained = train_hybrid(corpus[0], corpus[1][:4], stage, tmp_path, held_out_fraction=0.02)
    assert trained.check is trained.epochs[-1].held_out_loss is None


def test_frames_that_can_be_neither_cached_nor_kept_are_an_error(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr("hmmtorch.data.cache._RESIDENT_BYTES", 1000)
    (tmp_path / "cache").write_text("Not a folder.")
    with pytest.raises(ht.InputError, match="Set cache="):
        train_hybrid(*corpus[:2], small_hybrid(), tmp_path)


def test_the_stage_needs_the_large_vocabulary_model():
    with pytest.raises(ht.InputError, match="experiment=hybrid"):
        Hybrid().check(transcriber(front_end=ReadyFeatures(3)))


def test_the_tree_keeps_the_alignments_phones_and_times(corpus):
    gaussians, train, _ = corpus
    data, texts = [np.load(u.path) for u in train], [u.label for u in train]
    batches = gaussians.batches(data, texts, speakers=[u.speaker for u in train])
    alignments = PhoneAlignments.of(gaussians, batches)
    units, segments = alignments.tied(6)
    assert (len(alignments.tied(1)[0].unit_phones), len(units.unit_phones)) == (2 + 4, 2 + 6)
    paths = batches.each(gaussians.best_paths)
    for (labels, bounds), (path, *_) in zip(segments, paths, strict=True):
        spans = zip((units.unit_phones[x] for x in labels), bounds, bounds[1:], strict=False)
        assert [x for x in spans if x[0]] == path.alignment().phones


def test_a_score_has_the_unit_of_its_middle_frame_and_a_units_first_is_marked():
    segments = Segments(np.array([0, 5, 5, 2]), np.array([0, 4, 9, 12, 17]))
    assert aligned_outputs(segments, 6, 3).tolist() == [0, 10, 11, 10, 4, 5]
    assert aligned_outputs(segments._replace(bounds=segments.bounds - 6), 2, 3).tolist() == [11, 10]


def test_a_search_divides_cross_entropys_posteriors_by_the_priors():
    corpus = [Segments(np.array([0, 1]), np.array([0, 1, 4]))] * 10  # Outputs 0, 2, 3 and 3.
    model = CrossEntropy(OutputCounts.of(corpus, 4, 1), 1).acoustic_model(torch.nn.Identity())
    posteriors = torch.tensor([[[0.1, 0.2, 0.3, 0.4]]])
    scores = model(posteriors.log() + 7, torch.tensor([1]))
    smoothed = 0.9 * torch.tensor([12, 2, 12, 22]) / 48 + 0.1 / 4
    assert_close(scores.values.exp(), posteriors / smoothed)
    assert_close(scores.log_transitions.exp()[:, 0], torch.tensor([1 / 12, 0.5, 11 / 12, 0.5]))


def test_chunks_cover_the_data_and_their_phones_move_with_their_frames(tmp_path):
    lengths, segments = [700, 1000, 40, 333] * 5, []
    for n, length in enumerate(lengths):
        bounds = np.append(np.arange(0, length, 7), length)
        segments.append(Segments(labels := np.arange(len(bounds) - 1) + 1000 * n, bounds))
        np.save(tmp_path / f"{n}.npy", np.repeat(labels, np.diff(bounds))[:, None].astype("f4"))
    features = FeatureCache(ReadyFeatures(1)).features([tmp_path / f"{n}.npy" for n in range(20)])
    streamed = features.streamed_through(ReadyFeatures(1), SINGLE_PROCESS)
    assert all(item.resident is None for item in streamed._items)
    streamed._items[0].stored.unlink()  # As if another job had evicted it.
    chunks = Chunks([streamed], segments, np.zeros(20, int), SpeakerNormalization(1), 100, 1000)
    steps = chunks.steps(np.arange(20), np.random.default_rng(0), 0.2)
    sizes, speeds = [x["length"].sum() for x in steps], np.concatenate(steps)["speed"]
    assert sum(sizes) == pytest.approx(sum(lengths), rel=0.05)
    assert sizes == pytest.approx([1000] * len(steps), rel=0.15)
    assert (speeds.min(), speeds.max()) == pytest.approx((0.8, 1.2), abs=0.02)
    seen = set()
    for batch in map(chunks.batch, steps):
        for frames, length, own in zip(*batch, strict=True):
            labels = (frames + chunks.means[0, 0])[:length, 0].round().tolist()
            assert labels == (aligned_outputs(own, length, 1) // 2).tolist()
            seen.update(labels)
    assert len(seen) > 0.85 * sum(len(x.labels) for x in segments)


def test_warping_moves_a_tone_as_playing_it_faster_would():
    class Highest:
        normal, random = staticmethod(lambda *x: np.zeros(x[2])), staticmethod(np.zeros)
        uniform = staticmethod(lambda low, high, size: np.full(size, high))

    front_end = FrontEnd(bands := MelBands(n_bands=40, overlap=0.33), sample_rate=16_000)
    low, high = (centres := bands.centres(16_000))[[17, 21]]
    tones = [torch.sin(2 * torch.pi * x * torch.arange(800) / 16_000) for x in (low, high)]
    slow, fast = front_end.extract(tones, 16_000)
    warp = FrameAugmentation(centres, high / low - 1, 0.0, 0.0, 0.0)
    warped = warp(slow[None], np.array([len(slow)]), Highest)[0]
    assert [int(x[0].argmax()) for x in (slow, fast, warped)] == [17, 21, 21]


def test_masks_and_channel_noise_have_the_sizes_that_were_asked_for():
    rng, ones, lengths = np.random.default_rng(0), torch.ones(200, 300, 40), np.full(200, 300)
    kept = FrameAugmentation(np.zeros(0), 0.0, 0.0, 0.1, 0.2)(ones, lengths, rng)
    assert (kept.amax(2).mean(), kept.amax(1).mean()) == pytest.approx((0.9, 0.8), abs=0.02)
    noise = FrameAugmentation(np.arange(1.0, 39), 0.0, 0.5, 0.0, 0.0)(0 * ones, lengths, rng)
    assert noise[..., :38].std() == pytest.approx(0.5, rel=0.25)
    assert not noise[..., 38:].any()  # They are not bands.


def test_each_speakers_mean_is_removed_and_the_variance_is_one():
    data = [3 * torch.randn(5000, 2) + offset for offset in (10, -10, 10)]
    (normalization := SpeakerNormalization(2)).fit(data, np.array([0, 1, 0]))
    data[2] += 6
    named, unnamed = (normalization(data, x) for x in (["a", "b", "a"], [None] * 3))
    assert [float(x.mean()) for x in named] == pytest.approx([-1, 0, 1], abs=0.1)
    assert [float(x.mean()) for x in unnamed] == pytest.approx([0, 0, 0], abs=0.1)
    assert [float(x.std()) for x in named] == pytest.approx([1, 1, 1], abs=0.05)


def test_the_default_networks_scores_do_not_depend_on_padding():
    network = ht.FactoredTDNN(3, 5, width=16, depth=4).eval()
    torch.nn.init.normal_(network.output.weight)
    frames = torch.randn(2, 31, 3)
    scores, lengths = network(frames, torch.tensor([31, 13]))
    assert lengths.tolist() == [11, 5]
    assert_close(scores[1:, :5], network(frames[1:, :13], torch.tensor([13]))[0])


def test_muon_steps_as_torchs_does_and_leaves_the_output_layer_to_adam():
    ours = [torch.randn(shape) for shape in [(20, 40), (50, 20), (20, 40)]]
    start, theirs = [x.clone() for x in ours], [x.clone() for x in ours]
    peer = torch.optim.Muon(theirs, 0.1, 0.2, momentum=0.9, adjust_lr_fn="match_rms_adamw")
    optimizer = Muon(ours, 0.1, 0.2)
    for _ in range(3):
        for a, b in zip(ours, theirs, strict=True):
            a.grad = torch.randn_like(a)
            b.grad = a.grad.clone()
        optimizer.step()
        peer.step()
    for a, b, first in zip(ours, theirs, start, strict=True):
        assert (a - b).norm() < 0.03 * (b - first).norm()  # torch's is in bfloat16.
    network = ht.FactoredTDNN(40, 30, width=64, depth=1)
    adam = optimizers_for(network, 30, 0.1, 0.0)[1].param_groups[0]["params"]
    assert [x.shape for x in adam if x.ndim > 1] == [network.output.weight.shape]


def test_the_engine_clips_the_gradient_of_a_whole_step():
    weight = torch.zeros(2, requires_grad=True)
    engine = StepEngine([torch.optim.SGD([weight], 1.0)], max_norm=1.0)

    def measure(direction):
        return Measured((weight @ torch.tensor(direction))[None], torch.ones(1), torch.ones(4))

    engine.step([[3.0, 0.0], [0.0, 4.0]], measure, SINGLE_PROCESS)
    assert weight.tolist() == pytest.approx([-0.6, -0.8])
    assert (engine.take_sums().tolist(), engine.sums.tolist()) == ([2] * 4, [0] * 4)


def test_scores_are_averaged_over_shifts_that_stay_within_each_sequence():
    class Sampled(torch.nn.Module):
        def forward(self, frames):
            return frames[:, ::3]

    frames = torch.arange(14.0).view(2, 7, 1) ** 2
    scores = NetworkModel(Sampled(), 1, 3, shifts=[-1, 0, 1])(frames, torch.tensor([7, 4])).values
    assert (3 * scores[0, :, 0]).tolist() == pytest.approx([0 + 0 + 1, 4 + 9 + 16, 25 + 36 + 36])
    assert (3 * scores[1, :2, 0]).tolist() == pytest.approx([49 + 49 + 64, 81 + 100 + 100])
