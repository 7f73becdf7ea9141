"""The ways in which a written number may be spoken."""

import functools
import itertools
import re
from decimal import Decimal

import num2words

from hmmtorch.errors import check_choice

_CURRENCIES = {"$": "USD", "£": "GBP", "€": "EUR", "¥": "JPY", "₽": "RUB", "₹": "INR"}
_SIGN = f"[{''.join(_CURRENCIES)}]"
_ORDINAL = r"st|nd|rd|th|ère|ème|er|re|de|ste|[eºª]|-[\u0430-\u044f]{1,2}"
_NUMBER = re.compile(
    rf"(?P<minus>^[-\u2212])?(?P<sign>{_SIGN})?(?P<digits>\d+(?:[.,]\d+)*)"
    r"(?: (?P<scale>thousand|[mb]illion|trillion))?"
    rf"(?:(?P<ordinal>{_ORDINAL})\b|(?P<plural>['\u2019]?s)\b|(?P<percent>%)"
    rf"| ?(?P<after>{_SIGN}))?",
    re.IGNORECASE,
)
PRICE = rf"\S*{_SIGN}[\d.,]+ (?:thousand|[mb]illion|trillion)\b\S*|\S*\d {_SIGN}(?!\d)\S*"
"""A price with a space in it, whose parts are not spoken in the order that they are written."""

_GROUPED = re.compile(r"(\d{1,3}([.,])(?:\d{3}\2)*\d{3})(?:(?!\2)[.,](\d+))?")
_MOST_FORMS, _LONGEST_NUMBER = 24, 15
_ENGLISH_VARIANTS = {" and ": " ", "zero": "oh", " sterling": "", r"^one (?=\w+[dn]\b)": "a "}


def check_language(language: str) -> str:
    return check_choice("language", language, sorted(num2words.CONVERTER_CLASSES))


def _said(value: int | Decimal, language: str, to: str = "cardinal", **options: str) -> list[str]:
    try:
        return [num2words.num2words(value, lang=language, to=to, **options)]
    except Exception:  # Each language has its own gaps, and its own ways to fail at them.
        return []


def _joined(*parts: list[str]) -> list[str]:
    return [" ".join(x) for x in itertools.islice(itertools.product(*parts), _MOST_FORMS)]


def _values(digits: str) -> list[tuple[str, str]]:
    """The digits before and after the decimal mark. 1,234 has two such readings."""
    grouped, parts = _GROUPED.fullmatch(digits), re.split("[.,]", digits)
    found = [(re.sub(r"\D", "", grouped[1]), grouped[3] or "")] if grouped else []
    return found + [(parts[0], "".join(parts[1:]))] * (len(parts) < 3)


def _whole(digits: str, language: str) -> list[str]:
    """The ways to say an integer: as a quantity, as a year, in pairs, and digit by digit."""
    single = [_said(int(x), language) for x in digits]
    forms = [" ".join(x for own in single for x in own)]
    if len(digits) <= _LONGEST_NUMBER and (int(digits[0]) or len(digits) == 1):
        forms = _said(int(digits), language) + forms
    if len(digits) == 4 and int(digits[0]):
        forms = _said(int(digits), language, "year") + forms
    if len(digits) in (3, 4) and int(digits[0]) and int(digits[-2:]):
        forms += _joined(_whole(digits[:-2], language)[:1], _whole(digits[-2:], language)[:1])
    return forms


def _price(whole: str, cents: str, sign: str, language: str) -> list[str]:
    """The ways to say a price, with and without the word for its cents."""
    amount, name = Decimal(f"{whole}.{cents or 0}"), _CURRENCIES[sign]
    forms = _said(amount, language, "currency", currency=name, separator="|")
    rest, others = _said(int(cents), language) if int(cents or 0) else [], []
    for main, _, hundredths in (x.partition("|") for x in forms):
        others += _joined([main, *_said(int(whole), language)], rest) if rest else [main]
        others += [hundredths] * (not int(whole))
    full = _said(amount, language, "currency", currency=name) if rest or not forms else []
    return full + others


def _english(form: str) -> list[str]:
    """``form`` and its colloquial English variants."""
    forms = [form.replace(",", ""), re.sub(r"(dollars?|sterling|euros?),", r"\1 and", form)]
    for old, new in _ENGLISH_VARIANTS.items():
        forms += [re.sub(old, new, x) for x in forms]
    return forms


def _forms(number: re.Match[str], language: str) -> list[str]:
    forms, sign, english = [], number["sign"] or number["after"], language.startswith("en")
    for whole, fraction in _values(number["digits"]):
        short = len(whole + fraction) <= _LONGEST_NUMBER
        exact = fraction and short and _said(Decimal(f"{whole}.{fraction}"), language)
        plain = exact or _whole(whole + fraction, language)
        ordinal = _said(int(whole), language, "ordinal") if short and not fraction else []
        if sign and number["scale"]:
            unit = [x.partition(" ")[2] for x in _price("2", "", sign, language)[:1]]
            forms += _joined(plain, [number["scale"]], unit or [""])
        elif sign and short and len(fraction) in (0, 2):
            forms += _price(whole, fraction, sign, language) + plain[:1]
        elif number["ordinal"]:
            forms += ordinal or plain
        else:  # A day of the month is written with no ending.
            forms += plain + ordinal * (len(whole) < 3)
    forms = forms or _joined(*(_whole(x, language)[:1] for x in re.findall(r"\d+", number[0])))
    if number["plural"] and english:
        forms = [re.sub("y$", "ie", x) + "s" for x in forms]
    if number["percent"] and english:
        forms = [f"{x} percent" for x in forms]
    if number["minus"]:
        forms += _joined([x.split()[0] for x in _said(-1, language)], forms)
    return [x for form in forms for x in (_english(form) if english else [form])]


@functools.lru_cache(maxsize=4096)
def spoken_forms(text: str, language: str) -> list[str]:
    """``text`` with its numbers, ordinals and prices in the words of ``language``, in each of the
    ways that they are said."""
    parts, reached = [], 0
    for number in _NUMBER.finditer(text):
        forms = [*dict.fromkeys(_forms(number, language))]
        if text[number.start() - 1 : number.end()] == ":00":
            forms = ["", "o'clock"] if language.startswith("en") else [""]
        parts += [[text[reached : number.start()]], forms or [number[0]]]
        reached = number.end()
    return _joined(*parts, [text[reached:]])
