"""The error of a linear classifier on the mean frame of a checkpoint's pretrained encoder."""

import argparse
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hmmtorch as ht
from hmmtorch.data import FeatureCache, read_fsdd, read_manifests, split_corpus


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("data", type=Path, nargs="+", help="FSDD's folder, or two manifests")
    arguments = parser.parse_args()
    if len(arguments.data) == 1:
        folds = split_corpus(read_fsdd(*arguments.data), split="speaker")
    else:
        folds = split_corpus(read_manifests(*arguments.data))
    front_end, utterances = ht.load(arguments.checkpoint).front_end.unreduced(), folds[0].train
    sources = [u.source for u in utterances + folds[0].test]
    features, own = FeatureCache(front_end).features(sources), np.array(front_end.feature_kinds)
    means = {x: y.mean(0).numpy()[own == "encoder"] for x, y in zip(sources, features, strict=True)}
    wrong: list[bool] = []
    for fold in folds:
        (x, y), (tested, said) = (
            ([means[u.source] for u in part], [u.label for u in part])
            for part in (fold.train, fold.test)
        )
        classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)).fit(x, y)
        wrong.extend(classifier.predict(tested) != said)
    print(f"{np.mean(wrong):.2%}: {sum(wrong)} of {len(wrong)}")


if __name__ == "__main__":
    main()
