"""Isolated letters and their phonemes, cut from continuous speech by forced alignment."""

import logging
from collections.abc import Iterator

from hmmtorch.batching.spans import Span
from hmmtorch.data import Corpus, FeatureCache, Utterance, read_an4
from hmmtorch.data.locations import PathLike
from hmmtorch.decoding import Lexicon
from hmmtorch.emissions import GaussianMixture
from hmmtorch.features import MFCC, Deltas, FrontEnd, MeanNormalization
from hmmtorch.models import Transcriber
from hmmtorch.training import Initialization, fit
from hmmtorch.workflows.aligning import Aligned, align_features
from hmmtorch.workflows.scoring import features_to_score

log = logging.getLogger(__name__)

_MARGIN = 0.0075  # Seconds, so that 25 ms windows every 10 ms reproduce the aligned frames.


def _letters(row: Aligned) -> Iterator[Utterance]:
    if row.times is None:
        return
    for number, (word, start, end) in enumerate(row.times.words, 1):
        if len(word) == 1 and word.isalpha():
            first = max(0.0, start - _MARGIN)
            inside = (x for x in row.times.phones if start <= x.start < end)
            phones = tuple(Span(x.label, x.start - first, x.end - first) for x in inside)
            yield row.utterance._replace(
                label=word, name=f"{row.id}_{number}", phones=phones, within=(first, end + _MARGIN)
            )


def an4_letters(
    root: PathLike | None = None, *, download: bool = False, cache: PathLike | None = None
) -> Corpus:
    """A corpus of the isolated letters (A to Z) that are spoken in AN4.

    The times of the letters and their phonemes are model-labelled: they come from forced alignment
    with a phone recogniser that is trained on the training speakers only.

    Args:
        root, download: As for ``read_an4``.
        cache: The feature cache's folder.
    """
    corpus = read_an4(root, download=download)
    assert corpus.language.lexicon
    front_end = FrontEnd(
        MFCC(n_coefficients=13, n_mels=26),
        sample_rate=16_000,
        normalization=MeanNormalization(),
        deltas=Deltas(),
    )
    emissions = GaussianMixture(3, 4, front_end.n_features, variance_floor=0.05)
    aligner = Transcriber(emissions, Lexicon.read(corpus.language.lexicon), front_end=front_end)
    store = FeatureCache(front_end, cache)
    features = store.features([utterance.source for utterance in corpus.train])
    labels = [utterance.label for utterance in corpus.train]
    fit(aligner, features, labels, max_iter=2, initialization=Initialization(growth_iter=2))
    train = [x for row in align_features(aligner, features, corpus.train) for x in _letters(row)]
    features = features_to_score(store, corpus.test)
    test = [x for row in align_features(aligner, features, corpus.test) for x in _letters(row)]
    log.info("Forced alignment cut out %d training and %d test letters.", len(train), len(test))
    return Corpus("AN4's letters", train, test)
