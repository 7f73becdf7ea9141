"""Reading unigram and bigram language models in the ARPA format."""

import math
import re
from pathlib import Path

from hmmtorch.data.formats.text import read_fields
from hmmtorch.errors import InputError

Grams = dict[tuple[str, ...], tuple[float, float]]

_LOG_ZERO = -99  # ARPA's log10 value for a probability of 0.


def _natural_log(text: str, where: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value < math.inf:
        raise InputError(f"{where}, has {text!r} where a log10 value is expected.")
    return value * math.log(10) if value > _LOG_ZERO else -math.inf


def _entry(fields: list[str], order: int, where: str) -> Grams:
    if len(fields) not in (order + 1, order + 2):
        raise InputError(
            f"{where}, must have a log probability, {order} word(s) and an optional back-off "
            f"weight, but has {len(fields)} fields."
        )
    log_prob, *back_off = (_natural_log(x, where) for x in (fields[0], *fields[order + 1 :]))
    return {tuple(fields[1 : order + 1]): (log_prob, sum(back_off))}


def read_arpa(path: Path, encoding: str | None) -> Grams:
    """Each n-gram's log probability and log back-off weight, converted to natural logarithms."""
    lines, order = iter(read_fields(path, encoding)), 0
    if not any(fields == ["\\data\\"] for _, fields in lines):
        raise InputError(f"{path} has no line \\data\\, so it is not an ARPA language model.")
    declared: dict[int, int] = {}
    grams: Grams = {}
    for where, fields in lines:
        if count := re.fullmatch(r"ngram(\d+)=(\d+)", "".join(fields)):
            declared[int(count[1])] = int(count[2])
        elif heading := re.fullmatch(r"\\(\d+)-grams:", fields[0]):
            order = int(heading[1])
            if (highest := max((x for x in declared if declared[x]), default=0)) > 2:
                raise InputError(
                    f"{path} is a {highest}-gram model, but only unigrams and bigrams can be "
                    "used. Rebuild it with order 2, or omit it to estimate a bigram model."
                )
        elif fields == ["\\end\\"]:
            break
        elif order:
            grams |= _entry(fields, order, where)
        else:
            raise InputError(f"{where}, must be a header such as 'ngram 1=100' or '\\1-grams:'.")
    else:
        raise InputError(f"{path} has no line \\end\\, so it may have been cut short.")
    for order in sorted({1, 2, *map(len, grams)}):
        if (found := sum(len(gram) == order for gram in grams)) != declared.get(order, 0):
            raise InputError(
                f"{path} declares {declared.get(order, 0)} {order}-grams, but has {found}."
            )
    return grams
