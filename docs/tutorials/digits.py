# %% [markdown]
# # ML against MMI on spoken digits
#
# Maximum likelihood (ML) fits each word's HMM to that word's recordings alone. Maximum mutual
# information (MMI) then moves all the HMMs together, so that the right word beats the others. Does
# that make fewer errors on people whom the models have never heard? One command finds out.
#
# The data is the [Free Spoken Digit Dataset](../data.md#built-in-corpora): the ten digits, by six
# speakers. The first run downloads it. This helper runs what you would type after `hmmtorch`
# in a terminal.

# %%
import csv
import subprocess
import sys
from pathlib import Path

import hmmtorch as ht


def hmmtorch(arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "hmmtorch", *arguments.split()], check=True)


# %% [markdown]
# ## Train and compare
#
# | Setting | Meaning |
# |---|---|
# | `data.split=speaker` | Test on each speaker in turn, after training on the other five |
# | `experiment=small` | 5 states a word and 1 Gaussian a state, which trains quickly |
# | `train.held_out_fraction=0` | Run all of MMI's epochs, and set nothing aside to pick the best |
# | `hydra.run.dir=digits` | The folder for the results |

# %%
hmmtorch(
    "compare data=fsdd data.download=true data.split=speaker experiment=small "
    "train.held_out_fraction=0 hydra.run.dir=digits"
)

# %% [markdown]
# MMI removes about a third of ML's errors. The second table counts the recordings that it *fixed*
# (ML was wrong and MMI is right) and *broke* (the reverse). Its
# [intervals](../comparing.md#intervals) are over the speakers, and with only six they are wide.
#
# ## See what was confused
#
# Each system has a folder, with its model and a prediction for every recording.

# %%
with Path("digits/mmi/predictions.csv").open(encoding="utf-8") as file:
    rows = list(csv.DictReader(file))
axes = ht.plots.confusion_matrix([x["label"] for x in rows], [x["predicted"] for x in rows])
axes.figure.savefig("digits.png")

# %% [markdown]
# ![MMI's confusion matrix](digits.png)
#
# ## Use the model
#
# A checkpoint includes the *front end*, which turns samples into feature vectors. After a split
# by speaker, the saved model is one that was trained on everyone.

# %%
model = ht.load("digits/mmi/model.safetensors")
samples, rate = ht.data.read_audio(rows[0]["path"])
print(model.predict(model.front_end.extract([samples], rate)))

# %% [markdown]
# ## Read the report
#
# Open `digits/report.html` in a browser.
#
# ![The top of the report](report.png)
#
# The first line is the verdict. The middle chart shows how much speakers differ, and the right one
# how the error falls if you set aside the recordings with the lowest confidence. Below them you can
# listen to the commonest errors. Each is shown twice: aligned to the states of the word that was
# spoken, and to those of the word that won.
#
# Without `experiment=small`, ML is better and [MMI gains less](../accuracy.md#objectives). Next,
# [choose the model's size by a sweep](sweep.md), or bring [your own recordings](../data.md).
