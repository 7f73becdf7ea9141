"""Arguments that a release had under another name."""

import torch
from toy_speech import transcriber

import hmmtorch as ht
from hmmtorch.distributed import ProcessGroup


def test_unheard_is_unseen_phones_and_is_what_checkpoints_say(tmp_path):
    for name in ("unheard", "unseen_phones"):
        ht.save(transcriber(**{name: ["a"]}), tmp_path / name)
    assert b"unheard" in (tmp_path / name).read_bytes()
    for model in map(ht.load, tmp_path.iterdir()):
        assert model.unheard == model.unseen_phones == ["a"]
        model.unheard = []
        assert model.unseen_phones == []


def test_team_is_process_group(tmp_path):
    class Counting(ProcessGroup):
        def share(self, items):
            shared.append(len(items))
            return items

    shared, group = [], Counting()
    assert ht.HMM(ht.GaussianMixture(2)).batches([torch.ones(3)], team=group).team is group
    corpus = ht.data.synthetic_digits(train_speakers=2, test_speakers=1, takes=1)
    cache = ht.data.FeatureCache(
        ht.features.FrontEnd(ht.features.MFCC(), sample_rate=8000), tmp_path
    )
    features = cache.features([u.path for u in corpus.test[:2]], team=group)
    features.perturbed(ht.data.Augmentation().perturbations()[0], team=group)
    assert shared == [1, 2, 2]
