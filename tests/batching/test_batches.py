import pytest
import torch
from toy_models import untrained

import hmmtorch as ht


def test_states_and_inputs_stay_with_their_frames():
    states = [torch.randint(-1, 3, (n,)) for n in (3, 9, 1, 5)]
    inputs = [torch.randn(len(own), 1) for own in states]
    sequences = [torch.cat([x[:, None], y], 1) for x, y in zip(states, inputs, strict=True)]
    (batch,) = ht.SequenceModel.batches(untrained(), sequences, states=states, inputs=inputs)
    assert torch.equal(batch.frames, torch.cat([batch.states[..., None], batch.inputs], 2))
    with pytest.raises(ht.InputError, match=r"states\[1\] has shape \(3,\), but needs \(9,\)"):
        ht.SequenceModel.batches(untrained(), sequences, states=[states[0]] * 4)


def test_a_target_is_a_word_and_a_model_is_one_of_its_hmms():
    recognizer = ht.Recognizer(untrained(), ["a", "b"], models_per_word=3)
    (batch,) = recognizer.batches(torch.randn(2, 4, 2), ["b", "a"])
    assert (batch.targets.tolist(), batch.models.tolist()) == ([1, 0], [3, 0])
