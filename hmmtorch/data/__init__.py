"""Recordings and their labels: readers, corpora, splits, batching and the feature cache."""

from hmmtorch.batching.spans import Span
from hmmtorch.data.augmentation import Augmentation
from hmmtorch.data.cache import FeatureCache, FeatureSet
from hmmtorch.data.corpora.folder import read_folder
from hmmtorch.data.corpora.fsdd import read_fsdd
from hmmtorch.data.corpora.librispeech import read_mini_librispeech
from hmmtorch.data.corpora.phone_corpus import read_phone_corpus
from hmmtorch.data.corpora.sphinx import read_an4
from hmmtorch.data.corpora.synthetic import synthetic_digits
from hmmtorch.data.formats.arrays import read_arrays
from hmmtorch.data.formats.audio import read_audio
from hmmtorch.data.formats.kaldi import read_kaldi
from hmmtorch.data.formats.manifest import read_manifest, read_manifests
from hmmtorch.data.formats.phone_labels import with_phones
from hmmtorch.data.formats.segments import with_segments
from hmmtorch.data.inputs import find_recordings
from hmmtorch.data.splits import Fold, split_corpus, validation_fold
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
    "read_mini_librispeech",
    "read_phone_corpus",
    "split_corpus",
    "synthetic_digits",
    "validation_fold",
    "with_phones",
    "with_segments",
]
