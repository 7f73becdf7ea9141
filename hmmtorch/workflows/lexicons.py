"""Adding pronunciations to a trained model, and reporting the words that its lexicon lacks."""

import copy
import logging
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from hmmtorch.atomic import write_atomically
from hmmtorch.data import Utterance
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.decoding import Lexicon
from hmmtorch.decoding.stress import nearest_phone, stress_families
from hmmtorch.decoding.units import FILLERS, GARBAGE, SILENCE
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.evaluation.predictions import write_rows
from hmmtorch.models import Decoder, Transcriber

log = logging.getLogger(__name__)

_UNKNOWN_WORDS, _GUESSES = "unknown_words.csv", "guessed.dict"


def with_lexicon(
    model: Decoder, lexicon: Lexicon | PathLike | None, *, to_recognize: bool
) -> Decoder:
    """Return a model that shares the weights of ``model`` and also has the words of ``lexicon``.
    A new word replaces an existing word that differs from it only in case."""
    if lexicon is None:
        return model
    if not isinstance(model, Transcriber):
        raise InputError(f"lexicon= needs a Transcriber, not a {type(model).__name__}.")
    given = lexicon if isinstance(lexicon, Lexicon) else Lexicon.read(lexicon)
    families, entries = stress_families(model.units.phones), []
    filler_units = FILLERS | {GARBAGE: GARBAGE}
    fillers = [x for x, unit in filler_units.items() if model.units.garbage or unit == SILENCE]
    for word, variants in given.pronunciations.items():
        own = "".join(model.lexicon.match([word])[:1])
        own = own if own.lower() == word.lower() and own not in given.pronunciations else word
        for phones in variants:
            mapped = [nearest_phone(x, families) for x in phones]
            if None in mapped and " ".join(phones) not in fillers:
                raise InputError(
                    f"The word {word!r} in lexicon= has the phone {phones[mapped.index(None)]!r}, "
                    f"which the model lacks. Its phones are {' '.join(model.units.phones)}."
                )
            entries.append((own, " ".join(x or phones[0] for x in mapped)))
    lm_words = getattr(model.language_model, "words", ()) if to_recognize else ()
    listed = {word.lower(): word for word in lm_words}
    known = model.lexicon.pronunciations
    added = Lexicon((x if x in known else listed.get(x.lower(), x), y) for x, y in entries)
    if lost := [x for x in added.pronunciations if to_recognize and x.lower() not in listed]:
        message = (
            "%d words of lexicon=, such as %r, cannot be recognised: the language model lacks them."
        )
        log.warning(message, len(lost), lost[0])
    extended, merged = copy.copy(model), model.lexicon.updated(added)
    vars(extended)["_modules"] = dict(model.named_children(), lexicon=merged)
    return extended


def report_unknown_words(
    utterances: Sequence[Utterance], words: Iterable[Iterable[str]], folder: Path | None
) -> None:
    """Warn of each utterance's ``words`` that the lexicon lacks, and list them in ``folder``."""
    found = [(x, u) for u, own in zip(utterances, words, strict=True) for x in own]
    counts, examples = Counter(x for x, _ in found), dict(reversed(found))
    if not ProcessGroup.current().is_main:
        return
    if folder:
        (folder / _UNKNOWN_WORDS).unlink(missing_ok=True)
    if folder and found:
        rows = [(x, str(n), str(examples[x].source)) for x, n in counts.most_common()]
        write_rows([("word", "count", "example"), *rows], folder / _UNKNOWN_WORDS)
    if found:
        message = "The lexicon lacks %d words of the transcripts, such as %r.%s"
        listed = f" They are listed in {folder / _UNKNOWN_WORDS}." if folder else ""
        log.warning(message, len(counts), counts.most_common(1)[0][0], listed)


def report_garbage_words(model: Decoder, data: Sequence[Utterance], folder: Path | None) -> None:
    """Report the transcripts' words that ``model`` replaces with its garbage model."""
    report_unknown_words(data, (model.garbage_words(u.label or "") for u in data), folder)


def report_guesses(guesses: Mapping[str, Iterable[Sequence[str]]], folder: Path | None) -> None:
    """Write guessed pronunciations in ``folder``, as a lexicon for the user to correct."""
    if folder is None or not ProcessGroup.current().is_main:
        return
    (path := folder / _GUESSES).unlink(missing_ok=True)
    if lines := [f"{x}\t{' '.join(y)}\n" for x in sorted(guesses) for y in guesses[x]]:
        write_atomically(path, "".join(lines).encode(errors="backslashreplace"))
        message = "The pronunciations of %d words were guessed. Check them in %s."
        log.info(message, len(guesses), path)


def check_not_replaced(lexicon: Lexicon | PathLike | None, folder: Path | None) -> None:
    """Refuse a run that would write its guesses over the ones that the user has corrected."""
    given = isinstance(lexicon, str | os.PathLike) and user_path(lexicon).resolve()
    if folder and given == (folder / _GUESSES).resolve():
        raise InputError(f"This run would replace lexicon={lexicon}. Give that file another name.")
