"""Whether a model is trained on enough speech to align. Misfits, being relative, cannot tell."""

from hmmtorch.models.continuous.large_vocabulary import LargeVocabularyTranscriber
from hmmtorch.models.continuous.transcriber import Transcriber

# Below these, about two minutes of read speech, many words are over 0.2 s from their places.
_FEWEST_EXAMPLES, _FEWEST_GAUSSIANS = 32, 2.2  # For each phone, and for each state.


def shortfall(model: Transcriber) -> str | None:
    """A warning message if ``model`` is known to be trained on too little speech, or None."""
    seen = {model.units.root_of(x) for x in model.units.phones if x not in model.unseen_phones}
    if model.word_counts.rows:
        enough = model.word_counts.n_phones >= _FEWEST_EXAMPLES * len(seen)
    elif isinstance(model, LargeVocabularyTranscriber) and model.emissions.n_components >= 4:
        enough = bool(model.emissions.mixing.allowed.sum(1).float().mean() >= _FEWEST_GAUSSIANS)
    else:
        return None
    if enough:
        return None
    return (
        "The model is trained on too little speech for its times to be trusted. Aligning needs "
        f"about {_FEWEST_EXAMPLES} examples of each of its {len(seen)} phones, which takes a few "
        "minutes of speech. Train on more."
    )
