# %% [markdown]
# # An HMM as a layer of a network
#
# A network can learn to read a row of digits from its transcript alone, without being told where
# each digit lies. An HMM on top of it sums over all the ways to divide the row, and gradients flow
# back through that sum. Speech recognisers are trained in the same way.
#
# The data is Alpaydin and Kaynak's handwritten digits, of 8 by 8 pixels. They come with
# scikit-learn, so run `pip install scikit-learn` first. We join them into rows of four, and stretch
# each digit at random. A row is a sequence, and each column of pixels is a frame.

# %%
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

import hmmtorch as ht
from hmmtorch import functional as F

torch.manual_seed(0)
digits = load_digits()
columns, classes = torch.tensor(digits.images).float().mT / 16, torch.tensor(digits.target)


def rows(n: int, first: int, stop: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Frames (n, 48, 8) and transcripts (n, 4), from the images between ``first`` and ``stop``."""
    chosen = torch.randint(first, stop, (n, 4))
    kept = torch.cat([torch.arange(32).expand(n, -1), torch.randint(32, (n, 16))], 1).sort().values
    return columns[chosen].flatten(1, 2)[torch.arange(n)[:, None], kept], classes[chosen]


# %% [markdown]
# ## The model
#
# Each digit has three states, in order: its left, middle and right. The network gives a log score
# for each of the 30 states at each frame. `loop` is the graph of *any* digits: a state may stay or
# go on to the next, and a digit's last state may go to any digit's first. An allowed move has a log
# weight of 0, and a forbidden one `-inf`.

# %%
network = torch.nn.Sequential(
    torch.nn.Conv1d(8, 64, 9, padding="same"),
    torch.nn.ReLU(),
    torch.nn.Conv1d(64, 64, 5, padding="same"),
    torch.nn.ReLU(),
    torch.nn.Conv1d(64, 30, 1),
)
state = torch.arange(30)
is_first, is_last, step = state % 3 == 0, state % 3 == 2, state - state[:, None]
allowed = (step == 0) | (step == 1) | (is_last[:, None] & is_first)
loop = [x.float().log() for x in (allowed, is_first, is_last)]  # Moves, starts and ends.

# %% [markdown]
# ## The loss
#
# A transcript's own graph is a chain of its 12 states. A `Band` holds such a graph compactly, as
# each state's weights for staying and for going on. The loss is MMI's: minus the log of the
# transcript's share of all paths.

# %%
position = torch.arange(12)
chain = F.Band(torch.zeros(12, 2)), (position == 0).float().log(), (position == 11).float().log()


def mmi_loss(frames: torch.Tensor, transcripts: torch.Tensor) -> torch.Tensor:
    scores = network(frames.mT).mT  # (rows, frames, 30)
    own = (3 * transcripts[..., None] + torch.arange(3)).flatten(1)  # (rows, 12)
    numerator = F.log_likelihood(scores.take_along_dim(own[:, None], 2), *chain)
    return (F.log_likelihood(scores, *loop) - numerator).mean()


optimizer, losses = torch.optim.Adam(network.parameters(), lr=0.005), []
for _ in range(300):
    loss = mmi_loss(*rows(32, 0, 1400))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

# %% [markdown]
# ## Read new rows
#
# Viterbi finds the best path through `loop`, for rows of images that training never saw. A digit
# begins wherever the path enters a first state.

# %%
frames, transcripts = rows(200, 1400, len(classes))
paths = F.viterbi(network(frames.mT).mT, *loop).paths
visited = [path.unique_consecutive() for path in paths]
read = [(x[x % 3 == 0] // 3).tolist() for x in visited]
accuracy = sum(x == y for x, y in zip(read, transcripts.tolist(), strict=True)) / len(read)
print(f"{accuracy:.0%} of the rows are read with no error.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2.4), width_ratios=[1, 2])
left.semilogy(losses)
left.set(xlabel="Step", ylabel="Loss")
names = [f"{x // 3}{'abc'[x % 3]}" for x in paths[0].tolist()]
ht.plots.alignment(frames[0].flip(1), names, ax=right).set(yticks=[])
figure.savefig("layer.png", bbox_inches="tight")

# %% [markdown]
# ![The loss, and a row of digits divided by its best path](layer.png)
#
# The graphs' weights may be parameters too, and `lengths=` allows rows of different lengths: see
# [the functions](../models.md#functions). To put a network inside a whole model, with `fit` and
# checkpoints, use [`Neural` emissions](../discriminative.md#neural-emissions).
