"""Recordings and their labels: readers, corpora, splits, batching and the feature cache."""

from hmmtorch.data.arrays import read_arrays
from hmmtorch.data.audio import read_audio
from hmmtorch.data.augmentation import Augmentation
from hmmtorch.data.cache import FeatureCache, FeatureSet
from hmmtorch.data.folder import read_folder
from hmmtorch.data.fsdd import read_fsdd
from hmmtorch.data.inputs import find_recordings
from hmmtorch.data.kaldi import read_kaldi
from hmmtorch.data.manifest import read_manifest, read_manifests
from hmmtorch.data.phone_corpus import read_phone_corpus
from hmmtorch.data.phone_labels import with_phones
from hmmtorch.data.segments import with_segments
from hmmtorch.data.spans import Span
from hmmtorch.data.sphinx import read_an4
from hmmtorch.data.splits import Fold, split_corpus, validation_fold
from hmmtorch.data.synthetic import synthetic_digits
from hmmtorch.data.utterance import Corpus, Language, Utterance

__all__ = [
    "Augmentation",
    "Corpus",
    "FeatureCache",
    "FeatureSet",
    "Fold",
    "Language",
    "Span",
    "Utterance",
    "find_recordings",
    "read_an4",
    "read_arrays",
    "read_audio",
    "read_folder",
    "read_fsdd",
    "read_kaldi",
    "read_manifest",
    "read_manifests",
    "read_phone_corpus",
    "split_corpus",
    "synthetic_digits",
    "validation_fold",
    "with_phones",
    "with_segments",
]
