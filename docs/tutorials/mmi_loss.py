# %% [markdown]
# # Your own network, by CTC and by MMI
#
# One small network learns to recognise sentences twice, from random weights and with no alignments:
# by CTC, and by lattice-free MMI. The loop is plain PyTorch, and only the loss differs.
#
# The data is [AN4](../data.md#built-in-corpora): 40 minutes of people spelling names and reading
# numbers. The first run downloads it, unless you give `read_an4` the folder of your copy.
# Audio that is said to have another sample rate comes out
# slower or faster, which gives three versions of each training recording.

# %%
import random

import torch
from torch import nn

import hmmtorch as ht
from hmmtorch.features import MFCC, FrontEnd, MeanNormalization

EPOCHS = 70
corpus = ht.data.read_an4(download=True)
lexicon = ht.Lexicon.read(corpus.language.lexicon)
language_model = ht.LanguageModel.read(corpus.language.language_model)
cepstra = MFCC(n_coefficients=20, n_mels=32, range_db=80)
front_end = FrontEnd(cepstra, sample_rate=16_000, normalization=MeanNormalization(prior_frames=0))

audio, test_audio = (
    [ht.data.read_audio(x.path)[0] for x in y] for y in (corpus.train, corpus.test)
)
versions = [front_end.extract(audio, rate) for rate in (14_400, 16_000, 17_600)]
texts = [x.label for x in corpus.train]

# %% [markdown]
# ## The network
#
# It takes frames and their lengths, and returns a score for each output at every third frame, and
# the lengths of those. It zeroes its padding, so a recording's scores do not depend on its batch.


# %%
class Network(nn.Module):
    def __init__(self, n_outputs: int, width: int = 128) -> None:
        super().__init__()
        self.standardize = nn.BatchNorm1d(20)
        self.first, self.last = nn.Conv1d(20, width, 7, 3, 3), nn.Linear(width, n_outputs)
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width, width, 3, padding=dilation, dilation=dilation),
                nn.ReLU(),
                nn.BatchNorm1d(width),
                nn.Dropout1d(0.1),
            )
            for dilation in (1, 1, 2, 2, 3)
        )

    def forward(self, frames: torch.Tensor, lengths: torch.Tensor) -> tuple[torch.Tensor, ...]:
        inside = (torch.arange(frames.shape[1]).to(lengths) < lengths[:, None])[:, None]
        x = self.first(self.standardize(frames.mT) * inside)
        for layer in self.layers:
            x = 0.7 * x + layer(x * inside[..., ::3])
        return self.last(x.mT), (lengths + 2) // 3


# %% [markdown]
# ## The loop
#
# A batch has recordings of about the same length. So little speech is soon memorised, so each one
# has some of its frames hidden, as in SpecAugment.


# %%
def masked(frames: torch.Tensor) -> torch.Tensor:
    frames = frames.clone()
    for _ in range(len(frames) // 100):
        frames.narrow(0, random.randrange(len(frames) - 12), random.randrange(12)).zero_()
    return frames


def train(criterion: ht.MMILoss) -> Network:
    random.seed(0)
    torch.manual_seed(0)
    network, starts = Network(criterion.n_outputs), range(0, len(texts), 16)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, EPOCHS * len(starts))
    for _ in range(EPOCHS):
        data = [(masked(random.choice(versions)[i]), text) for i, text in enumerate(texts)]
        data.sort(key=lambda pair: len(pair[0]) + 30 * random.random())
        for start in random.sample(starts, len(starts)):
            frames, said = zip(*data[start : start + 16], strict=True)
            lengths = torch.tensor([len(x) for x in frames])
            scores, lengths = network(nn.utils.rnn.pad_sequence(frames, True), lengths)
            optimizer.zero_grad()
            criterion(scores, lengths, said).mean().backward()
            nn.utils.clip_grad_norm_(network.parameters(), 5.0)
            optimizer.step()
            schedule.step()
    return network


# %% [markdown]
# ## The two losses
#
# With no transcripts and CTC's topology, `MMILoss` is CTC. With them, the transcript competes with
# likely sequences of phones, so the network need not learn which those are. The weights of the
# language model were chosen on speakers held out of the training set.

# %%
systems = {
    "ctc": (ht.MMILoss(lexicon, topology="ctc"), 0.35),
    "mmi": (ht.MMILoss(lexicon, texts, leak=0.01, output_penalty=5e-5), 0.5),
}
test_frames, error_rates = front_end.extract(test_audio, 16_000), {}
for name, (criterion, lm_weight) in systems.items():
    options = {"front_end": front_end, "subsampling": 3, "lm_weight": lm_weight}
    model = criterion.transcriber(train(criterion), language_model, **options)
    pairs = zip(corpus.test, model.predict(test_frames), strict=True)
    edits = [model.edit_rules.edits(x.label, recognised) for x, recognised in pairs]
    error_rates[name] = sum(x.errors for x in edits) / sum(x.total for x in edits)
    print(f"{name}: {error_rates[name]:.1%} word error")
    ht.save(model, f"{name}.safetensors")

# %% [markdown]
# | Word error on AN4's 130 test sentences | |
# |---|---|
# | This network, by CTC | 7.9% |
# | This network, by MMI | 6.5% |
#
# The whole page takes 9 minutes on 2 cores of an AMD EPYC (AVX2). The test set has only 773 words,
# so another seed or processor may move each figure by a point. Compare
# [the Gaussians](../accuracy.md#continuous-speech).
#
# The checkpoint has the network's weights but not its code, so say where that is:
# `ht.load("mmi.safetensors", network=Network(criterion.n_outputs))`.
# [Sequence training](../mmi_loss.md) has the other options, and training on chunks.
