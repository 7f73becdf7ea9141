import numpy as np
import pytest
import torch
from torch.testing import assert_close
from toy_models import words

import hmmtorch as ht

KINDS = {
    "streams": lambda: ht.Streams(
        [ht.GaussianMixture(3, 2), ht.Quantized(3, 4)], [[1], [0]], [1, 0.5]
    ),
    "pca": lambda: ht.Transformed(ht.PCA(2), ht.GaussianMixture(3, 2, 2)),
    "transformed": lambda: ht.Transformed(
        ht.TDNN(2, 6), ht.GaussianMixture(3, 1, 6, variance_floor=0.3)
    ),
    "corrected": lambda: ht.Neural(ht.TDNN(2, 8), 3, 8, base=ht.GaussianMixture(3, 2, 2)),
    "hybrid": lambda: ht.Neural(ht.TDNN(2, 8), 3, 8),
    "direct": lambda: ht.Neural(ht.TDNN(2, 9), 3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_em_climbs_mmi_moves_any_network_and_the_checkpoint_opens(kind, tmp_path):
    sequences, labels, _ = words(8, spread=0.6)
    model = ht.Recognizer(ht.HMM(KINDS[kind](), "left_to_right"), list("abc")).double()
    assert np.diff(ht.fit(model, sequences, labels, max_iter=4, tol=0)).min() > -1e-8
    assert all(x.any() for name, x in model.named_buffers() if name.endswith("network.center"))
    before = {x: p.clone() for x, p in model.named_parameters() if "network" in x}
    epochs = ht.fit_discriminative(
        model, sequences, labels, batch_size=4, lr=0.005, network_lr=1e-4
    )
    mmi = ht.MMI(acoustic_scale=model.acoustic_scale.item())
    after = ht.fit_discriminative(model, sequences, labels, objective=mmi, epochs=0)
    assert after[0].loss < epochs[0].loss
    assert not any(value.equal(model.get_parameter(name)) for name, value in before.items())
    ht.save(model, tmp_path / "model")
    scores = ht.load(tmp_path / "model").log_prob(sequences)
    assert_close(scores, torch.cat([model.log_prob([x]) for x in sequences]))


def test_any_module_can_supply_the_scores():
    sequences, labels, _ = words(10)
    network = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 9))
    model = ht.Recognizer(ht.HMM(ht.Neural(network, 3), "left_to_right"), list("abc"))
    epochs = ht.fit_discriminative(model, sequences, labels, batch_size=4, network_lr=0.05)
    assert epochs[-1].error_rate < 0.15 < epochs[0].error_rate
    with pytest.raises(ht.InputError, match="Component"):
        ht.save(model, "never_written")


def test_streams_add_their_weighted_log_densities():
    parts = [ht.GaussianMixture.from_parameters([[mean]], [[1.0]]) for mean in (0.0, 3.0)]
    frames = torch.randn(1, 5, 2).double()
    each = torch.distributions.Normal(torch.tensor([3.0, 0.0]), 1.0).log_prob(frames)
    assert_close(
        ht.Streams(parts, [[1], [0]], [2, 0.5])(frames)[..., 0],
        each @ torch.tensor([0.5, 2]).double(),
    )


def test_principal_components_are_uncorrelated_with_the_eigenvalues_as_variances():
    frames = torch.randn(500, 4).double() @ torch.randn(4, 4).double() + 50
    components = ht.PCA(4, 3).double()
    components.fit(frames)
    largest = np.linalg.eigvalsh(np.corrcoef(frames.T))[:0:-1]
    np.testing.assert_allclose(components(frames).T.cov(correction=0), np.diag(largest), atol=1e-9)


def test_words_trained_apart_cannot_lose_their_own_codebooks():
    hmms = {x: ht.HMM(ht.Streams([ht.Quantized(2, 4)], [[0]])) for x in "ab"}
    for hmm in hmms.values():
        ht.fit(hmm, [torch.randn(50)], max_iter=1)
    with pytest.raises(ht.InputError, match="codebooks"):
        ht.Recognizer.from_hmms(hmms)


def test_a_streams_own_check_names_the_frame():
    hmm = ht.HMM(ht.Streams([ht.Categorical(2, 3)], [[0]]))
    with pytest.raises(ht.InputError, match="frame 1: 7 is not a symbol"):
        hmm.log_prob([[0, 7]])


WRAPPERS = {
    "streams": lambda part: ht.Streams([part, ht.GaussianMixture(2)], [[0], [1]]),
    "nested": lambda part: ht.Streams([WRAPPERS["streams"](part)], [[0, 1]]),
    "transformed": lambda part: ht.Transformed(torch.nn.Identity(), part),
    "neural": lambda part: ht.Neural(torch.nn.Identity(), 2, 1, base=part),
}
PARTS = {
    "gaussian": lambda: ht.GaussianMixture.from_parameters([[0.5], [2.5]], [[1.0], [2.0]]),
    "categorical": lambda: ht.Categorical.from_parameters([[0.4, 0.3, 0.2, 0.1], [0.25] * 4]),
    "poisson": lambda: ht.Poisson.from_parameters([[0.5], [2.5]]),
}
wrapped = pytest.mark.parametrize(("wrapper", "part"), [(x, y) for x in WRAPPERS for y in PARTS])


def symbols(wrapper):
    return torch.randint(4, (6, 20, 2 if wrapper in ("streams", "nested") else 1)).float()


@wrapped
@pytest.mark.parametrize("stacked", [False, True])
def test_a_frozen_part_keeps_its_values_in_any_wrapper(wrapper, part, stacked):
    inner, data = PARTS[part]().float().requires_grad_(False), symbols(wrapper)
    before, model = inner(data[..., :1]), ht.HMM(WRAPPERS[wrapper](inner), "left_to_right")
    model = ht.Recognizer(model, [0, 1]) if stacked else model
    ht.fit(model, data, [0, 1] * 3 if stacked else None, max_iter=2)
    if stacked:
        ht.fit_discriminative(model, data, [0, 1] * 3, epochs=1)
    kept = next(x for x in model.modules() if type(x) is type(inner))
    torch.testing.assert_close(kept(data[..., :1])[..., :2], before)


@wrapped
def test_a_wrapper_trains_its_part_and_checks_its_data(wrapper, part):
    inner, data = PARTS[part]().float(), symbols(wrapper)
    before, model = inner(data[..., :1]), ht.HMM(WRAPPERS[wrapper](inner), missing="marginalize")
    data[0, 3] = torch.nan
    ht.fit(model, data, max_iter=2)
    assert model.log_prob(data).isfinite().all()
    assert (inner(data[1:, :, :1]) - before[1:]).abs().max() > 0.01
    data[2, 5, 0] = torch.inf if part == "gaussian" else -1
    with pytest.raises(ht.InputError, match=r"sequences\[2\], frame 5"):
        model.log_prob(data)


@wrapped
def test_streams_sample_each_part_and_the_other_wrappers_say_that_they_cannot(wrapper, part):
    inner, states = PARTS[part]().float(), torch.arange(4000) % 2
    emissions = WRAPPERS[wrapper](inner)
    if wrapper in ("transformed", "neural"):
        with pytest.raises(NotImplementedError, match="sample"):
            emissions.sample(states)
        return
    means = [x.sample(states)[:, 0].float().view(-1, 2).mean(0) for x in (emissions, inner)]
    torch.testing.assert_close(*means, atol=0.2, rtol=0)


def test_a_trained_part_that_has_only_buffers_is_still_updated():
    class Counter(ht.Emission):
        def __init__(self):
            super().__init__(2, 1)
            self.register_buffer("updates", torch.zeros(2))
            self.initialized = True

        def forward(self, frames):
            return frames.new_zeros(*frames.shape[:2], 2)

        def accumulate(self, frames, occupancy):
            return ht.Statistics()

        def update(self, statistics):
            self.updates += 1

    hmm = ht.HMM(ht.Streams([part := Counter()], [[0]]))
    ht.fit(hmm, [torch.randn(9)], max_iter=3, tol=0)
    assert part.updates.tolist() == [3, 3]
