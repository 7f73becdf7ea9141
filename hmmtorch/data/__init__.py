"""Recordings and their labels: readers, corpora, splits, batching and the feature cache."""

from hmmtorch.data.audio import read_audio
from hmmtorch.data.augmentation import Augmentation
from hmmtorch.data.cache import FeatureCache, FeatureSet
from hmmtorch.data.folder import read_folder
from hmmtorch.data.fsdd import read_fsdd
from hmmtorch.data.inputs import find_recordings
from hmmtorch.data.manifest import read_manifest, read_manifests
from hmmtorch.data.segments import read_segments, with_segments
from hmmtorch.data.splits import Fold, split_corpus
from hmmtorch.data.synthetic import synthetic_digits
from hmmtorch.data.utterance import Corpus, Utterance

__all__ = [
    "Augmentation",
    "Corpus",
    "FeatureCache",
    "FeatureSet",
    "Fold",
    "Utterance",
    "find_recordings",
    "read_audio",
    "read_folder",
    "read_fsdd",
    "read_manifest",
    "read_manifests",
    "read_segments",
    "split_corpus",
    "synthetic_digits",
    "with_segments",
]
