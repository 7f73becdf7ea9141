"""Record a checkpoint of each kind of model, trained on synthetic data, with what it answers.

Run `python tests/checkpoints/make.py` to add a new kind, or those of a new format. A file that is
there is never written again: it is the record of what a release wrote.
"""

import json
from pathlib import Path

import numpy as np
import torch

import hmmtorch as ht
from hmmtorch import features
from hmmtorch.decoding.network_units import NetworkUnits
from hmmtorch.decoding.trees import TreeUnits
from hmmtorch.models import checkpoint
from hmmtorch.models.continuous.acoustic import NetworkModel
from hmmtorch.models.continuous.speaker_normalization import SpeakerNormalization

PROBE = np.sin(np.arange(1600) ** 1.5 / 90) * np.hanning(1600)


def for_families(model, frames):
    """A whole number from 0 to 4, three times, and whether it is odd."""
    if not any(isinstance(x, ht.Bernoulli) for x in model.modules()):
        return frames
    counts = np.round(np.asarray(frames)[..., :1])
    return np.concatenate([counts, counts, counts, counts % 2], -1)


def inputs_for(model, data):
    driven = getattr(model, "_n_inputs", 0)
    return {"inputs": [np.cos(np.arange(len(x))) for x in data]} if driven else {}


def answers(model):
    """Numbers that depend on every part of the model."""
    front_end = getattr(model, "front_end", None)
    frames = np.round(2 + 2 * np.sin(np.arange(48).reshape(24, 2) / 5))
    if front_end and not isinstance(front_end, features.ReadyFeatures):
        frames = front_end.extract([PROBE], 8000)[0]
    frames = frames[:, :1] if isinstance(getattr(model, "emissions", 0), ht.Categorical) else frames
    frames = for_families(model, frames)
    with torch.no_grad():
        if isinstance(model, ht.Transcriber | ht.TemplateTranscriber):
            ((text, confidence, score),) = model.decide([frames])
            return [text, confidence, score]
        if isinstance(model, ht.HMM | ht.SecondOrderHMM):
            return model.log_prob([frames], **inputs_for(model, frames[None])).tolist()
        batch = next(iter(model.batches([frames])))
        return [*model.hypothesis_scores(batch)[0].tolist(), float(model.decide([frames]).support)]


def words(emissions, kind=ht.HMM, hmm=(), **options):
    return ht.Recognizer(kind(emissions, "left_to_right", **dict(hmm)), ["a", "b"], **options)


def listening(analysis, **parts):
    front_end = features.FrontEnd(analysis, sample_rate=8000, **parts)
    return words(ht.GaussianMixture(2, 1, front_end.n_features), front_end=front_end)


def models():
    def gaussians(n_states=2, **options):
        return ht.GaussianMixture(n_states, 2, 2, **options)

    edit_rules = ht.EditRules(pauses=["b"], equivalents={"a": ["b"]}, of_phones=True)
    forms = "diagonal", "spherical", "full", "tied", "state_tied"
    shapes = "gamma", "gaussian", "histogram", "uniform", "geometric"
    return {
        **{f"hmm_{x}": ht.HMM(gaussians(covariance=x), missing="marginalize") for x in forms},
        **{
            f"semi_markov_{x}": ht.SemiMarkovHMM(gaussians(), distribution=x, max_duration=9)
            for x in shapes
        },
        "categorical": ht.HMM(ht.Categorical(2, 5)),
        "poisson": ht.HMM(ht.Poisson(2, 2)),
        "multinomial": ht.HMM(ht.Multinomial(2, 2)),
        "families": ht.HMM(
            ht.Streams(
                [
                    ht.ZeroInflated(ht.Gamma(2)),
                    ht.VonMises(2),
                    ht.NegativeBinomial(2),
                    ht.Bernoulli(2),
                ],
                [[0], [1], [2], [3]],
            )
        ),
        "autoregressive": ht.HMM(ht.Autoregressive(2, 2, 2, covariance="tied")),
        "inputs": ht.HMM(ht.Regression(2, 2), transition_inputs=1),
        "sparse": ht.HMM(
            gaussians(), transition_probs=torch.tensor([[0.5, 0.5], [1, 0]]).to_sparse()
        ),
        "names": ht.HMM(ht.Categorical(2, symbols="ACGT"), state_names=["low", "high"]),
        "second_order": ht.SecondOrderHMM(ht.HMM(gaussians())),
        "silence": words(gaussians(4), hmm={"silence": True}, models_per_word=2),
        "durations": words(gaussians(), durations=ht.DurationScore(), rejector=ht.ScoreRejector()),
        "student": words(ht.StudentMixture(2, 1, 2), rejector=ht.MarginRejector()),
        "laplace": words(ht.LaplaceMixture(2, 1, 2), front_end=features.ReadyFeatures(2)),
        "quantized": words(ht.Quantized(2, 4, 2)),
        "semi_continuous": words(ht.SemiContinuous(2, 4, 2)),
        "phoneme_codebook": words(ht.PhonemeQuantized(2, 3, 2)),
        "streams": words(
            ht.Streams([ht.GaussianMixture(2), ht.Quantized(2, 3)], [[0], [1]], [1, 0.5])
        ),
        "pca": words(ht.Transformed(ht.PCA(2), gaussians())),
        "neural": words(ht.Neural(ht.TDNN(2, 3), 2, 3, base=gaussians())),
        "templates": ht.TemplateRecognizer(["a", "b"], 2, n_templates=1),
        "transcriber": ht.Transcriber(
            gaussians(), ht.Lexicon({"a": "x y", "b": ["y", "y x"]}), context="both"
        ),
        "large_vocabulary": ht.LargeVocabularyTranscriber(
            ht.GaussianMixture(2, 2, 3), ht.Lexicon({"a": "x y", "b": ["y", "y x"]}), n_inputs=2
        ),
        "trigrams": ht.Transcriber(
            gaussians(),
            ht.Lexicon({"a": "x y", "b": ["y", "y x"]}),
            ht.LanguageModel.estimate(["a b a", "b b a b"], order=3),
        ),
        "background": words(gaussians(), rejector=ht.BackgroundRejector()),
        "held_back": ht.HMM(ht.Autoregressive(2, 2, hold_back=3)),
        "diphones": ht.TemplateTranscriber(["a", "b"], 2, edit_rules=edit_rules, correlated=True),
        "mfcc": listening(
            features.MFCC(n_coefficients=3),
            endpointer=features.Endpointer(),
            normalization=features.MeanNormalization(),
            pitch=features.Pitch(),
            deltas=features.Deltas(order=1),
        ),
        "lpc": listening(features.LPC(order=3), averaging=features.FrameAveraging()),
        "mel_bands": listening(features.MelBands(n_bands=3)),
    }


def networks():
    """Models from ``MMILoss``, whose networks are plain linear layers."""
    lexicon, texts = ht.Lexicon({"a": "x y", "b": ["y", "y x"]}), ["a b", "a"] * 20
    trees = ht.load(Path(__file__).parent / "format_1/large_vocabulary.safetensors")
    for name, options in {"chain": {"context": "left"}, "ctc": {"context": trees}}.items():
        criterion = ht.MMILoss(lexicon, texts, topology=name, **options)
        network = torch.nn.Linear(2, criterion.n_outputs)
        yield f"network_{name}", criterion.transcriber(network, ht.LanguageModel.estimate(texts))


def hybrid():
    """A model as the hybrid stage leaves it after cross-entropy."""
    lexicon, trees = ht.Lexicon({"a": "x y", "b": ["y", "y x"]}), TreeUnits(["x", "y"], 1)
    network, normalization = ht.FactoredTDNN(2, 8, width=8, depth=4), SpeakerNormalization(2)
    acoustic = NetworkModel(network, 8, 3, torch.randn(8).log_softmax(0).tolist())
    for tensor in (network.output.weight, acoustic.log_transitions, *normalization.buffers()):
        torch.nn.init.uniform_(tensor, 0.5, 2)
    network(torch.randn(2, 30, 2), torch.tensor([30, 30]))  # For batch normalisation's statistics.
    parts = {"context": NetworkUnits(["x", "y"], "chain", tied=trees), "lm_weight": 1.0}
    language = ht.LanguageModel.estimate(["a b", "a"])
    model = ht.Transcriber(acoustic, lexicon, language, feature_transform=normalization, **parts)
    return "network_hybrid", model.eval()


def load(path, name):
    size = {"network_chain": 12, "network_ctc": 3}.get(name)
    return ht.load(path, network=size and torch.nn.Linear(2, size))


def train(model):
    width = getattr(model, "n_inputs", None) or getattr(model, "emissions", model).n_features
    data = (2 + torch.randn(8, 24, width) + torch.linspace(-1, 1, 24)[:, None]).clamp(0, 4)
    counted = isinstance(getattr(model, "emissions", None), ht.Poisson | ht.Multinomial)
    data = data.round() if width == 1 or counted else data
    labels = None if isinstance(model, ht.HMM | ht.SecondOrderHMM) else ["a", "b"] * 4
    labels = ["a b"] * 8 if isinstance(model, ht.TemplateTranscriber) else labels
    data, phones = for_families(model, data), [[("a", 0, 10), ("b", 10, 24)]] * 8
    ht.fit(model, data, labels, phones=phones, max_iter=2, **inputs_for(model, data))
    if labels:
        ht.fit_discriminative(model, data, labels, epochs=1)


if __name__ == "__main__":
    torch.manual_seed(0)
    folder = Path(__file__).parent / f"format_{checkpoint.FORMAT_VERSION}"
    checkpoint._HEADER_BYTES = 0  # Otherwise a model as small as these is written in format 1.
    record = folder / "answers.json"
    found = json.loads(record.read_text()) if record.exists() else {}
    for name, model in [*models().items(), *networks(), hybrid()]:
        if not any(folder.parent.glob(f"format_*/{name}.safetensors")):
            if not name.startswith("network"):
                train(model)
            ht.save(model, folder / f"{name}.safetensors")
            found[name] = answers(model)
    record.write_text(json.dumps(found, indent=1) + "\n")
