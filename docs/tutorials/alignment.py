# %% [markdown]
# # Aligning recordings, for Praat
#
# *Forced alignment* finds when each word and phone of a known transcript was spoken. It needs a
# model of the language's phones, and a *lexicon* that spells each word in them. Here we train a
# small model, align a folder of recordings, and open the result in [Praat](https://www.praat.org).

# %%
import csv
import shutil
import subprocess
import sys
from pathlib import Path

import hmmtorch as ht


def hmmtorch(arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "hmmtorch", *arguments.split()], check=True)


# %% [markdown]
# ## Train a model
#
# [AN4](../data.md#built-in-corpora) has sentences of letters, numbers and dates, and a
# lexicon. The first run downloads it. Training needs just the transcripts, with no times.

# %%
hmmtorch("train experiment=large_vocabulary data=an4 data.download=true hydra.run.dir=an4")

# %% [markdown]
# ## Lay out the recordings
#
# Make a folder for each speaker. Beside each recording, put its transcript in a `.txt` file of the
# same name. Three of AN4's test recordings, by a speaker who is new to the model, stand in for
# yours.

# %%
folder = Path("recordings/speaker1")
folder.mkdir(parents=True, exist_ok=True)
for number, utterance in enumerate(ht.data.read_an4().test[:3]):
    audio = folder / f"take{number}{utterance.path.suffix}"
    shutil.copyfile(utterance.path, audio)
    audio.with_suffix(".txt").write_text(utterance.label)

hmmtorch("align checkpoint=an4/model.safetensors input=recordings hydra.run.dir=aligned")
print(Path("aligned/alignments.csv").read_text())

# %% [markdown]
# Look at the `status` column first. `poor_fit` means that the audio does not sound like its
# transcript.
#
# ## Look at the phones
#
# `intervals.csv` has a row for each word and each phone, with its start and end in seconds.

# %%
rows = csv.DictReader(Path("aligned/intervals.csv").read_text().splitlines())
phones = [
    (row["label"], float(row["start"]), float(row["end"]))
    for row in rows
    if row["id"] == audio.stem and row["tier"] == "phone"
]
samples, rate = ht.data.read_audio(audio)
axes = ht.plots.alignment(samples, phones, extent=(0, len(samples) / rate, -1, 1))
axes.set(xlabel=f"Seconds of “{utterance.label}”")
axes.figure.savefig("alignment.png")

# %% [markdown]
# ![A waveform, with its phones marked](alignment.png)
#
# ## Open it in Praat
#
# 1. Choose *Open*, *Read from file*, and pick `recordings/speaker1/take2.wav`.
# 2. Do the same for `aligned/by_recording/take2.TextGrid`.
# 3. Select both in the list of objects, and press *View & Edit*.
#
# There are tiers of words and of phones. Click an interval and press Tab to hear it.
#
# ## Your own words
#
# AN4's lexicon has only about a hundred words. The phones of any other are guessed from them, and
# listed in `guessed.dict`. [Forced alignment](../alignment.md#get-a-model) shows how to train for
# general English, or on the very recordings that you want aligned.
