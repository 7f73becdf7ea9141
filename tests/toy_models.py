"""Small models with known parameters, and data sampled from them."""

import torch

import hmmtorch as ht

FORMS = ["diagonal", "spherical", "full", "tied", "state_tied"]


def random_covariances(form, n_states, n_components, n_features):
    if form in ("diagonal", "spherical"):
        return 0.3 + torch.rand(n_states, n_components, n_features if form == "diagonal" else 1)
    leading = {"full": (n_states, n_components), "tied": (), "state_tied": (n_states,)}[form]
    root = 0.5 * torch.randn(*leading, n_features, n_features)
    return root @ root.mT + 0.3 * torch.eye(n_features)


def random_hmm(form="diagonal", n_states=3, n_components=2, n_features=2, spread=3.0, **options):
    if form == "categorical":
        emissions = ht.Categorical.from_parameters((2 * torch.randn(n_states, 6)).softmax(1))
    else:
        emissions = ht.GaussianMixture.from_parameters(
            spread * torch.randn(n_states, n_components, n_features),
            random_covariances(form, n_states, n_components, n_features),
            torch.randn(n_states, n_components).softmax(1),
            covariance=form,
        )
    return ht.HMM(emissions, **options)


def untrained(form="diagonal", n_states=3, n_components=2, n_features=2, **options):
    if form == "categorical":
        return ht.HMM(ht.Categorical(n_states, 6), **options)
    return ht.HMM(
        ht.GaussianMixture(n_states, n_components, n_features, covariance=form), **options
    )


def draw(hmm, n_sequences, shortest=8, longest=30):
    return hmm.sample(torch.randint(shortest, longest, (n_sequences,)).tolist()).frames


def words(n_each, form="diagonal", spread=3.0):
    """Sequences and labels from three left-to-right sources, and the sources."""
    sources = {
        label: random_hmm(form, spread=spread, topology="left_to_right", force_end=True)
        for label in "abc"
    }
    sequences = [x for source in sources.values() for x in draw(source, n_each)]
    return sequences, [label for label in sources for _ in range(n_each)], sources
