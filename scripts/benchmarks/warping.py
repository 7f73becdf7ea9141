"""Warping utterances onto templates."""

from typing import Any

import numpy as np
import torch
from digits import Digits
from harness import Contestant, race

import hmmtorch as ht

_UTTERANCES, _TEMPLATES = 1000, 120


def _race(digits: Digits, device: torch.device, repeats: int, n_features: int) -> None:
    from dtaidistance import dtw_ndim

    arrays = [np.ascontiguousarray(x[:, :n_features], np.float64) for x in digits.sequences]
    sequences = arrays[:: len(arrays) // _UTTERANCES]
    templates = arrays[1 :: len(arrays) // _TEMPLATES]
    ready = [torch.from_numpy(template).to(device) for template in templates]
    both = sequences + templates
    block = (0, len(sequences)), (len(sequences), len(both))

    def in_dtaidistance() -> Any:
        options = {"block": block, "compact": True, "parallel": True, "use_c": True}
        return np.reshape(dtw_ndim.distance_matrix(both, **options), (len(sequences), -1))

    contestants = [
        Contestant(
            "hmmtorch",
            lambda: ht.dtw_distances(sequences, ready, steps="plain", squared=True).sqrt(),
        ),
        Contestant("dtaidistance", in_dtaidistance),
    ]
    title = f"DTW of {len(sequences):,} digits on {len(templates)} templates, {n_features} features"
    race(title, contestants, repeats)


def warping(digits: Digits, device: torch.device, repeats: int) -> None:
    for n_features in (9, 39):
        _race(digits, device, repeats, n_features)
