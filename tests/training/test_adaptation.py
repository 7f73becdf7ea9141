import numpy as np
import pytest
import torch
from torch.testing import assert_close
from toy_models import untrained, words

import hmmtorch as ht


@pytest.mark.parametrize("supervised", [True, False])
def test_a_speakers_affine_distortion_is_undone(supervised):
    sequences, labels, sources = words(60)
    model = ht.Recognizer.from_hmms(sources)
    distorted = [x @ torch.tensor([[1.3, 0.3], [-0.2, 0.8]]).double() + 0.7 for x in sequences]
    adapted = ht.adapt(model, distorted, labels if supervised else None, prior_frames=1, n_iter=10)
    assert_close(adapted, sequences, atol=0.3, rtol=0)
    assert np.mean(np.array(model.predict(adapted)) == labels) > 0.95


def test_a_few_frames_hardly_move_the_transform():
    sequences, _, sources = words(1)
    few = [sequences[0][:4] + 1]
    assert_close(ht.adapt(ht.Recognizer.from_hmms(sources), few), few, atol=0.2, rtol=0)


def test_full_covariances_are_refused():
    with pytest.raises(ht.InputError, match="diagonal"):
        ht.adapt(ht.Recognizer(untrained("full"), ["a"]), [torch.zeros(3, 2)])
