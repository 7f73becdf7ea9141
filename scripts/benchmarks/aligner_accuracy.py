"""The aligner's accuracy: guessed pronunciations, boundaries, and transcripts with mismatches."""

import argparse
import csv
import itertools
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import soundfile

import hmmtorch as ht
from hmmtorch.data import Utterance, read_audio, read_manifest
from hmmtorch.workflows import align

_VOICES = "kal_diphone", "ked_diphone", "cmu_us_slt_arctic_hts"
_LAG = 0.007  # Seconds by which the sound of all three voices follows their labels, by the median.
_SAY = """(set! u (utt.synth (Utterance Text "{}."))) (utt.save.wave u "{}" 'riff)
(mapcar (lambda (w) (format t "%f %f " (item.feat w "word_start") (item.feat w "word_end")))
  (utt.relation.items u 'Word)) (format t "\\n")"""


def guesses(path: Path) -> None:
    entries = ht.Lexicon.read(path).pronunciations
    held, start = dict.fromkeys([*entries][::40]), perf_counter()
    rest = ht.Lexicon({x: [*map(" ".join, y)] for x, y in entries.items() if x not in held})
    found = rest.with_guesses(held).pronunciations
    for n in (1, 3):
        wrong = np.mean([not {*found.get(x, ())[:n]} & {*entries[x]} for x in held])
        print(f"{wrong:.1%} of {len(held)} words have no right guess among the first {n}.")
    print(f"{perf_counter() - start:.0f} s")


def boundaries(model: ht.Transcriber, manifest: Path, scratch: Path) -> None:
    """Of synthetic speech from Festival, ten sentences to a speaker, with noise 48 dB below it."""
    known, rng = model.lexicon.pronunciations, np.random.default_rng(0)
    starts = (model.lexicon.match((u.label or "").split()[:9]) for u in read_manifest(manifest))
    texts = [" ".join(x) for x in starts if all(y in known and y.isalpha() for y in x)][:100]
    for voice in _VOICES:
        files = [scratch / f"{voice}{n}.wav" for n in range(len(texts))]
        script = "".join(map(_SAY.format, map(str.lower, texts), files))
        (scratch / "say.scm").write_text(f"(voice_{voice}){script}")
        lines = subprocess.check_output(["festival", "-b", scratch / "say.scm"], text=True)
        utterances = [Utterance(x, texts[n], str(n // 10)) for n, x in enumerate(files)]
        for file in files:
            samples, rate = read_audio(file)
            soundfile.write(file, 0.7 * rng.normal(samples, samples.std() / 250), rate)
        truth = [np.array(line.split(), float) + _LAG for line in lines.splitlines()]
        found = align(model, utterances, cache=scratch)
        times = [np.ravel([x[1:] for x in row.times.words] if row.times else []) for row in found]
        pairs = [(x, y) for x, y in zip(times, truth, strict=True) if len(x) == len(y)]
        errors = 1000 * abs(np.concatenate([x - y for x, y in pairs]))
        print(
            f"{voice}: {np.mean(errors <= 10):.0%} within 10 ms, {np.mean(errors <= 20):.0%} "
            f"within 20, mean {errors.mean():.1f} ms, in {len(pairs)} of {len(texts)} sentences"
        )


def _timed(model: ht.Transcriber, path: Path, words: list[str]) -> tuple[np.ndarray, list[dict]]:
    """Each word's start and end, or NaN, and the mismatches."""
    start, output = perf_counter(), path.with_suffix("")
    align(model, [Utterance(path, " ".join(words))], output=output, cache=path.parent)
    with (output / "intervals.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["tier"] != "phone"]
    times = []
    for row in rows:
        own = [float(row[x]) if row["tier"] == "word" else np.nan for x in ("start", "end")]
        times += [own] * len(row["label"].split())
    print(f"  Aligned {len(words)} words in {perf_counter() - start:.0f} s.")
    return np.array(times), [row for row in rows if row["tier"] == "mismatch"]


def mismatches(model: ht.Transcriber, manifest: Path, scratch: Path, seconds: float) -> None:
    """An hour of the recordings, joined, with five passages of 60 words cut and five added."""
    parts, words, rng = [], list[str](), np.random.default_rng(0)
    for utterance in itertools.cycle(read_manifest(manifest)):
        samples, rate = read_audio(utterance.source)
        parts.append(samples)
        words += model.lexicon.match((utterance.label or "").split())
        if sum(map(len, parts)) > seconds * rate:
            break
    soundfile.write(path := scratch / "hour.wav", np.concatenate(parts), rate)
    before, marks = _timed(model, path, words)
    print(f"With the whole transcript, {len(marks)} places are marked.")
    edited, origins, changes = list(words), list(range(len(words))), []
    for n in range(10, 0, -1):
        place, other = n * len(words) // 11, int(rng.integers(len(words) - 60))
        added, stop = ([], place + 60) if n % 2 else (words[other : other + 60], place)
        edited[place:stop], origins[place:stop] = added, [-1] * len(added)
        changes.append((before[place - 1, 1], before[stop, 0]))
    (after, marks), kept = _timed(model, path, edited), np.array(origins)
    after, before = after[kept >= 0], before[kept[kept >= 0]]
    far = np.all([(before[:, 1] < x - 3) | (before[:, 0] > y + 3) for x, y in changes], 0)
    stayed = (abs(after - before).max(1) <= 0.05)[far]
    print(f"{stayed.mean():.2%} of the {far.sum()} words over 3 s from a change stay within 50 ms.")
    near = np.array(
        [[float(x["start"]) < b + 3 and a - 3 < float(x["end"]) for a, b in changes] for x in marks]
    )
    print(f"{near.any(0).sum()} of 10 changes are marked, and {(~near.any(1)).sum()} other places.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    measures = parser.add_subparsers(dest="measure", required=True)
    measures.add_parser("guesses").add_argument("lexicon", type=Path)
    for function in (boundaries, mismatches):
        own = measures.add_parser(function.__name__, help=function.__doc__)
        own.add_argument("checkpoint", type=Path)
        own.add_argument("manifest", type=Path, help="English, with transcripts")
    own.add_argument("--seconds", type=float, default=3600, help="of the joined recordings")
    arguments = parser.parse_args()
    if arguments.measure == "guesses":
        guesses(arguments.lexicon)
        return
    with tempfile.TemporaryDirectory() as scratch:
        given = ht.load(arguments.checkpoint), arguments.manifest, Path(scratch)
        if arguments.measure == "boundaries":
            boundaries(*given)
        else:
            mismatches(*given, arguments.seconds)


if __name__ == "__main__":
    main()
