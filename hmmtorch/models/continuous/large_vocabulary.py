"""Continuous speech with cross-word triphones, projected features and speaker adaptation."""

from typing import Any

import torch

from hmmtorch.decoding import LanguageModel, Lexicon
from hmmtorch.decoding.trees import TreeUnits
from hmmtorch.decoding.units import GARBAGE
from hmmtorch.emissions import GaussianMixture
from hmmtorch.errors import InputError
from hmmtorch.models.continuous.projection import Projection
from hmmtorch.models.continuous.transcriber import Transcriber

_SAVED_AS, _HELD_AS = "projection", "feature_transform.matrix"  # Format 1 has the first name.


def _rename_to_save(_: Transcriber, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    state[prefix + _SAVED_AS] = state.pop(prefix + _HELD_AS)


def _of_transform(name: str) -> property:
    """An attribute of the model that its feature transform holds."""
    return property(
        lambda model: getattr(model.feature_transform, name),
        lambda model, value: setattr(model.feature_transform, name, value),
    )


class LargeVocabularyTranscriber(Transcriber):
    """A ``Transcriber`` for hours of speech and any number of words, and a robust aligner.

    Its phones are cross-word triphones, tied by decision trees. Its frames are spliced, projected
    by LDA and MLLT, and adapted to each speaker. A word outside the lexicon is matched by a garbage
    model, and a transcript's case and punctuation are ignored.

    Args:
        emissions: One phone's diagonal ``GaussianMixture``, over the projected features.
        lexicon, language_model: As for ``Transcriber``.
        n_inputs: The number of features per input frame, before splicing.
        splice: How many neighbours on each side are joined to a frame before it is projected.
        speaker_adaptive: Train on each speaker's fMLLR transform of the features, and search in
            two passes. A sequence whose speaker is not known is a speaker by itself.
        context: The decision trees. It is set when a checkpoint is loaded.
        options: The other keyword arguments of ``Transcriber``.

    Example:
        >>> import torch, hmmtorch as ht
        >>> noise = torch.randn(30, 1, generator=torch.Generator().manual_seed(0)) / 10
        >>> a, b = noise + 1, noise - 1  # Synthetic phones.
        >>> lexicon, emissions = ht.Lexicon({"hi": "A", "lo": "B"}), ht.GaussianMixture(3, 1, 2)
        >>> model = ht.LargeVocabularyTranscriber(emissions, lexicon, n_inputs=1, silence_prob=0)
        >>> data = [torch.cat([a, b]), torch.cat([b, a]), a, b]
        >>> _ = ht.fit(model, data, ["Hi, lo!", "lo hi", "hi", "lo"], method="viterbi", max_iter=1)
        >>> model.predict([torch.cat([b, a, b])])
        ['lo hi lo']
    """

    emissions: GaussianMixture
    units: TreeUnits
    feature_transform: Projection
    projection, n_inputs = _of_transform("matrix"), _of_transform("n_inputs")
    splice, speaker_adaptive = _of_transform("splice"), _of_transform("speaker_adaptive")
    _exact_alignment_cells = 0

    def __init__(
        self,
        emissions: GaussianMixture,
        lexicon: Lexicon,
        language_model: LanguageModel | int = 3,
        *,
        n_inputs: int,
        splice: int = 4,
        speaker_adaptive: bool = True,
        context: TreeUnits | None = None,
        **options: Any,
    ) -> None:
        if type(emissions) is not GaussianMixture or emissions.covariance != "diagonal":
            raise InputError(
                'Cross-word triphones need a GaussianMixture with covariance="diagonal", not '
                f"{emissions!r}."
            )
        super().__init__(emissions, lexicon, language_model, context=context or "none", **options)
        if context is None:
            units = TreeUnits([x for x in lexicon.phones if x != GARBAGE], emissions.n_states)
            self.set_units(units, torch.zeros(units.total_states, dtype=torch.int64))
        transform = Projection(n_inputs, emissions.n_features, splice, speaker_adaptive)
        self.feature_transform = transform.to(emissions.center)
        self.register_state_dict_post_hook(_rename_to_save)

    def settings(self) -> dict[str, Any]:
        own = "n_inputs", "splice", "speaker_adaptive"
        return super().settings() | {name: getattr(self, name) for name in own}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + _SAVED_AS in state:
            state[prefix + _HELD_AS] = state.pop(prefix + _SAVED_AS)
        super()._load_from_state_dict(state, prefix, *rest)
