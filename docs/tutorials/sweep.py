# %% [markdown]
# # A sweep, and its results
#
# How many states should a word have, and how many Gaussians should a state have? A *sweep* trains
# every combination. The data and the helper are those of [the first tutorial](digits.py).

# %%
import csv
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt


def hmmtorch(arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "hmmtorch", *arguments.split()], check=True)


# %% [markdown]
# ## Run it
#
# `-m` makes a job of each combination of the comma-separated values: six here. The features are
# computed once, and cached for the other jobs.
#
# Settings that are chosen on the test set make the test error look better than it is. So
# `data.validation=true` sets aside some of the training speakers, and scores those instead.

# %%
data = "data=fsdd data.download=true"
grid = "model.n_states=3,5,10 model.n_components=1,4"
hmmtorch(f"train -m {data} data.validation=true {grid} hydra.sweep.dir=sweep")
hmmtorch("report input=sweep hydra.run.dir=summary")

# %% [markdown]
# ## Read it
#
# `report` prints the jobs with the lowest error first, and writes `summary/report.html` with a
# chart for each setting. The same table is in `summary.csv`, for charts of your own.

# %%
with Path("summary/summary.csv").open(encoding="utf-8") as file:
    rows = list(csv.DictReader(file))

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for n_components in ("1", "4"):
    own = [x for x in rows if x["model.n_components"] == n_components]
    own.sort(key=lambda x: int(x["model.n_states"]))
    states, error, low, high = (
        [float(x[key]) for x in own]
        for key in ("model.n_states", "error_rate", "low_95", "high_95")
    )
    axes.plot(states, error, "o-", label=n_components)
    axes.fill_between(states, low, high, alpha=0.15)
axes.set(xlabel="States in a word", ylabel="Validation error rate", xticks=states)
axes.legend(title="Gaussians in a state")
figure.savefig("sweep.png")

# %% [markdown]
# ![Validation error against the number of states](sweep.png)
#
# The bands are 95% intervals. Where they overlap much, the sweep has not told the settings apart,
# and you may as well take the smaller model. They cover only the choice of recordings: other
# speakers could rank the settings differently.
#
# ## Test the winner once
#
# Train on all the training data with the best row's settings. This corpus's test set has the same
# speakers as its training set, so its error is far lower than the validation error.

# %%
best = " ".join(f"{key}={rows[0][key]}" for key in ("model.n_states", "model.n_components"))
hmmtorch(f"train {data} {best} hydra.run.dir=best")

# %% [markdown]
# Add `seed=0,1,2` to average over initialisations. [Sweeps](../sweeps.md) shows how to run the jobs
# in parallel or on a cluster, and how to let Optuna choose the values.
