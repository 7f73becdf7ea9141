import numpy as np
import pytest
import scipy.cluster.vq
import torch
from torch.testing import assert_close
from toy_models import words

import hmmtorch as ht
from hmmtorch.training.ml.smoothing import floor_unseen_counts, interpolation_weights

starts = pytest.mark.parametrize("initialization", ["splitting", "kmeans"])
KINDS = {
    "discrete": lambda **options: ht.Quantized(3, 6, 2, **options),
    "soft": lambda **options: ht.Quantized(3, 6, 2, temperature=0.5, **options),
    "semi_continuous": lambda **options: ht.SemiContinuous(3, 6, 2, **options),
}


@starts
def test_a_codebook_finds_separate_clusters_and_its_distortion_falls(initialization):
    centres = torch.cartesian_prod(torch.arange(3.0), torch.arange(2.0)) * 10
    frames = centres.repeat_interleave(100, 0) + 0.3 * torch.randn(600, 2)
    codebook = ht.Codebook(6, 2, groups=[0, 0], initialization=initialization)
    distortions = codebook.fit(frames)
    assert distortions == sorted(distortions, reverse=True)
    assert torch.cdist(centres, codebook.centroids).amin(1).max() < 0.2


@starts
@pytest.mark.parametrize("n_different", [13, 40, 3])
def test_no_cell_is_empty_while_there_are_frames_for_it(initialization, n_different):
    frames = torch.cat([torch.zeros(500, 3), torch.randn(n_different - 1, 3).repeat(2, 1)])
    frames[:, 0] = 7.0  # The feature along which centroids split.
    codebook = ht.Codebook(13, 3, initialization=initialization)
    codebook.fit(frames)
    assert len(codebook(frames).unique()) == min(13, n_different)


@pytest.mark.parametrize(
    ("distance", "groups"), [("multi_feature", [[0, 1, 3, 4]]), ("by_kind", [[0, 1], [3, 4]])]
)
def test_the_distance_is_the_papers_equation(distance, groups):
    kinds = ["spectrum", "spectrum", "energy", "delta_spectrum", "delta_spectrum"]
    frames = torch.randn(300, 5).double() * torch.tensor([5, 1, 20, 0.2, 3]) + 100
    emissions = ht.Quantized(1, 4, 5, feature_kinds=kinds, distance=distance).double()
    emissions.reset(frames)
    codebook, variances = emissions.codebooks[0], frames.var(0, correction=0)
    for group in groups:
        variances[group] = variances[group].mean()
    centroids = codebook.centroids.detach()
    expected = ((frames[:, None] - centroids).square() / variances).sum(-1)
    assert_close(codebook.distances(frames), expected)
    assert_close(codebook.soft(frames, 2.0), (-expected / 2).softmax(1))
    codes = scipy.cluster.vq.vq(frames / variances.sqrt(), centroids / variances.sqrt())[0]
    assert codebook(frames).tolist() == codes.tolist()


def test_the_kmeans_start_comes_from_the_first_speaker(monkeypatch):
    sequences, seen, fit = (
        [torch.randn(20, 1) + 100 * (i % 2) for i in range(6)],
        [],
        ht.Codebook.fit,
    )
    monkeypatch.setattr(ht.Codebook, "fit", lambda *args: seen.append(args[2]) or fit(*args))
    hmm = ht.HMM(ht.Quantized(2, 4, 1, initialization="kmeans"))
    ht.fit(hmm, sequences, speakers=list("babaaa"), max_iter=1)
    assert_close(seen, [torch.cat([sequences[0], sequences[2]])])


def test_streams_score_as_separate_discrete_models_do():
    emissions, frames = KINDS["discrete"](streams=[[1], [0]]), torch.randn(2, 9, 2)
    tables = map(ht.Categorical.from_parameters, emissions.probabilities.unbind(1))
    codes = emissions.codebooks[0](frames[..., 1:]), emissions.codebooks[1](frames[..., :1])
    expected = sum(table(x[..., None]) for table, x in zip(tables, codes, strict=True))
    assert_close(emissions(frames), expected.float())


def test_a_semi_continuous_model_is_a_mixture_whose_states_share_their_gaussians():
    tied, frames = KINDS["semi_continuous"]().double(), torch.randn(2, 50, 2).double()
    shared = tied.gaussians[0]
    parts = (x.detach()[:, 0].expand(3, 6, 2) for x in (shared.means, shared.covariances))
    untied = ht.GaussianMixture.from_parameters(*parts, tied.probabilities[:, 0])
    assert_close(tied(frames), untied(frames))
    occupancy = torch.rand(2, 50, 3).double()
    own, expected = tied.accumulate(frames, occupancy), untied.accumulate(frames, occupancy)
    assert_close(own["counts"][:, 0], expected["count"])
    assert_close(own["stream 0"]["count"][:, 0], expected["count"].sum(0))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("streams", [None, [[0], [1]]])
def test_em_climbs_and_mmi_then_lowers_its_loss(kind, streams, tmp_path):
    sequences, labels, _ = words(12, spread=0.7)
    model = ht.Recognizer(
        ht.HMM(KINDS[kind](streams=streams), "left_to_right"), list("abc")
    ).double()
    assert np.diff(ht.fit(model, sequences, labels, max_iter=6, tol=0)).min() > -1e-8
    before = model.emissions.codebooks[0].centroids.detach()
    epochs = ht.fit_discriminative(model, sequences, labels, epochs=3, batch_size=8, lr=0.05)
    assert epochs[-1].loss < epochs[0].loss - 0.01
    assert before.equal(model.emissions.codebooks[0].centroids) == (kind != "soft")
    assert_close(model.emissions.probabilities.sum(-1).min().item(), 1.0)
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model").log_prob(sequences).equal(model.log_prob(sequences))
    assert_close(model.hmm("b").log_prob(sequences), model.log_prob(sequences)[:, 1])


def test_the_acceptance_factor_divides_the_rarest_count():
    counts = floor_unseen_counts(ht.Statistics(counts=torch.tensor([[6.0, 0, 2], [0, 0, 0]])), 4)[
        "counts"
    ]
    assert counts.tolist() == [[6, 0.5, 2], [0, 0, 0]]


def test_interpolation_weights_maximise_the_deleted_blocks_likelihood():
    truth = torch.tensor([[0.5, 0.3, 0.1, 0.1, 0, 0], [0.1, 0.4, 0.3, 0.1, 0.05, 0.05]]).double()
    blocks = torch.distributions.Multinomial(6, truth).sample((3,))

    def likelihood(weights):
        total = 0
        for block in blocks:
            rest = blocks.sum(0) - block
            estimates = torch.stack([rest[0] / 12, rest.sum(0) / 24, torch.full((6,), 1 / 6)])
            total += block[0].xlogy(weights @ estimates).sum()
        return total

    tried = torch.distributions.Dirichlet(torch.ones(3).double()).sample((200,))
    found = interpolation_weights(blocks, 1)[:, 0, 0, 0]
    assert likelihood(found) > max(map(likelihood, tried)) - 0.02


def test_deleted_interpolation_predicts_new_data_better_than_a_floor():
    source = ht.HMM(ht.Categorical.from_parameters(torch.randn(2, 60).softmax(1)), "left_to_right")
    few, new = source.sample([10] * 8).frames, source.sample([10] * 100).frames
    scores = []
    for smoothing in (None, ht.DeletedInterpolation()):
        hmm = ht.HMM(ht.Categorical(2, 60), "left_to_right")
        ht.fit(hmm, few, smoothing=smoothing, max_iter=3)
        scores.append(hmm.log_prob(new).mean() / 10)
    assert scores[1] > max(scores[0] + 1, -np.log(60))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ht.Quantized(2, 4, 2, streams=[["pitch"]]), "'pitch'"),
        (lambda: ht.Quantized(2, 4, 2, streams=[0, 1]), "list of lists"),
        (lambda: ht.Codebook(4, 2).fit(torch.ones(5, 3)), r"\(5, 3\)"),
        (
            lambda: ht.fit(
                ht.HMM(ht.GaussianMixture(2)), [[1.0]], smoothing=ht.DeletedInterpolation()
            ),
            "not GaussianMixture",
        ),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(ht.InputError, match=message):
        make()
