"""What text means: the direction of words and codes, their other spellings, and formatted numbers and dates.

A number or a date in the format of a spreadsheet or a laboratory is recognised, and never read.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from proxyci.study.levels import Level, plain


def _words(text: str) -> list[str]:
    return text.split(", ")


_SHORT = {"y": "yes", "n": "no", "pos": "positive", "neg": "negative", "+": "positive", "-": "negative"}
_SEXES = {"f": "female", "female": "female", "m": "male", "male": "male"}
_CONTROLS = frozenset(
    _words(
        "no, false, none, never, control, controls, ctrl, placebo, sham, untreated, unexposed, not treated, "
        "not exposed, non exposed, nonexposed, no treatment, usual care, standard care, standard of care, "
        "reference, comparator, negative, absent"
    )
)
_LOW = _CONTROLS | frozenset(_words("normal, not detected, undetected, non reactive, nonreactive, off"))
_HIGH = frozenset(
    _words(
        "yes, true, positive, present, detected, reactive, abnormal, elevated, treated, treatment, treat, "
        "exposed, intervention, active, experimental, drug, case, ever, any, on"
    )
)
_SCALES = [
    _words(scale)
    for scale in (
        "f, t",
        "alive, dead",
        "no, borderline, yes",
        "negative, borderline, positive",
        "negative, equivocal, positive",
        "negative, indeterminate, positive",
        "negative, trace, positive",
        "normal, borderline, abnormal",
        "normal, elevated, high",
        "none, minimal, mild, moderate, moderately severe, severe, very severe",
        "absent, mild, moderate, severe",
        "normal, mild, moderate, severe",
        "none, very low, low, medium, high, very high",
        "none, very low, low, moderate, high, very high",
        "low, middle, high",
        "low, mid, high",
        "low, intermediate, high",
        "never, rarely, sometimes, often, very often, always",
        "never, former, current",
        "not at all, several days, more than half the days, nearly every day",
        "strongly disagree, disagree, neutral, agree, strongly agree",
    )
]
_NON_ANSWERS = frozenset(
    _words(
        "n/a, na, #n/a, null, ., ?, missing, unknown, unk, refused, don't know, dont know, do not know, dk, "
        "not applicable, not available, not done, not tested, no answer, not sure, refusal, declined, "
        "prefer not to say, not stated, not recorded, not reported, #null!, #value!"
    )
)
_CODE_BEFORE_LABEL = re.compile(r"^[(\[]?-?\d+[)\]]? ?[.:=_-]? ?(?=[^\W\d])")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_INVISIBLE = "\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"
_DEBRIS = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|&nbsp;|[\x00-\x08\xad\u200b-\u200f\ufeff]|(?<=[^\W\d]{2})\.$")
"""What copying leaves on a word: colour codes, tags, invisible characters and a full stop."""
_MARKDOWN = re.compile(r"^(\*+|_+|`)(\w.*?)\1$")
_DEGREES = frozenset(
    _words("maybe, possible, possibly, probable, probably, likely, partly, partial, some, somewhat, both")
)
_AMOUNT = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?|\d+(?:\.\d+)?")
_BELOW = re.compile(r"[<≤]|\b(under|below|less|fewer|younger|lower|up to|at most)\b")
_ABOVE = re.compile(r"[>≥+]|\b(over|above|more|older|higher|greater|plus|at least)\b")
_FIXED_CODE = re.compile(r"([A-Z]*\d+)(\.\w*)?")
_CURRENCY = r"(?:[A-Z]{0,2}[$¢-¥֏৳฿\u20a0-\u20c0]|USD|EUR|GBP|CHF|CAD|AUD|JPY|CNY|INR|SEK|NOK|DKK|Rs\.?|kr\.?|zł|Kč)"
_SIGN = r"[+\u2010-\u2015\u2212-]"
_DIGITS = r"(?:[\d.,'\u2019_\u00b7\u066b\u066c]|(?<=\d) (?=\d{3}))*\d[.,]?"
_POWER = rf"(?:[eEdD]{_SIGN}?\d+| ?[x*\u00d7\u00b7] ?10\^?{_SIGN}?\d+)"
_BEFORE, _AFTER = rf"(?:{_CURRENCY}|{_SIGN}|[ (='\"])*", rf"(?:{_CURRENCY}|(?!\+){_SIGN}|[ )%\u2030'\"]|CR|DR)*"
_EXACT = re.compile(rf"{_BEFORE}{_DIGITS}{_POWER}?{_AFTER}")
_NEARLY = re.compile(
    rf"(?:[<>≤≥~≈±\[]|{_CURRENCY}|{_SIGN}|[ (='\"])*{_DIGITS}(?:(?: \d+)?[/\u2044]\d+|{_POWER})?{_AFTER}[+*†‡\]]*"
)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
_WITH_UNIT = re.compile(rf"[<>≤≥~]? ?{_BEFORE}{_DIGITS} ?((?:[^\W\d]|[°/(])(?:\D|(?<=[m^])\d)*)")
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?"
_DATE = re.compile(
    r"(\d{4}[/.-]\d\d?[/.-]\d\d?|\d\d?[/.-]\d\d?[/.-]\d{2,4}|\d\d?[ -]?[A-Za-z]{3}[ -]?\d{2,4}"
    rf"|\d\d?\.? [^\W\d]{{3,9}},? \d{{4}}|[A-Za-z]{{3,9}}\.? \d\d?, \d{{4}})(,?[ T]\d.*)?|{_CLOCK}"
)
_ISO = re.compile(r"\d{4}(-\d\d(-\d\d([ T]\d\d:.*)?)?)?")


def trim(word: str) -> str:
    """Take outer spaces off, the invisible ones too."""
    return word.strip().strip(_INVISIBLE).strip()


def fold(word: str) -> str:
    """Reduce a word to the form in which spellings are compared."""
    word = unicodedata.normalize("NFKC", word).strip().casefold().replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    if not word.isalnum():
        word = _MARKDOWN.sub(r"\2", _DEBRIS.sub("", word)).strip() or word
    return _SHORT.get(word) or " ".join(re.split(r"(?<=[a-z])[-_](?=[a-z])|\s+", word))


def _meaning(word: str) -> str:
    """Fold a word, less the code that a value label such as "1. Yes" starts with."""
    return fold(_CODE_BEFORE_LABEL.sub("", word.strip()))


def as_number(word: str) -> float | None:
    """Read text as a number, if it is one."""
    word = word.replace("\N{MINUS SIGN}", "-")
    return float(word) if _NUMBER.fullmatch(word) else None


def is_padded(word: str) -> bool:
    """Tell whether a number's text has a leading zero, as codes do."""
    return word[:1] == "0" and word[1:2].isdigit()


def is_non_answer(word: str) -> bool:
    """Tell whether a word usually stands for a missing value. Stata and SAS write theirs as .a to .z."""
    return _meaning(word) in _NON_ANSWERS or re.fullmatch(r"\.[a-z_]", word, re.IGNORECASE) is not None


def denies_a_result(word: str, others: Sequence[str]) -> bool:
    """Tell whether a word says that something was not done, as "not drawn" does, and not that a result is absent."""
    word, rest = _meaning(word), {part for other in others for part in _meaning(other).split()}
    known = word in _LOW or any(word in scale for scale in _SCALES)
    found = re.fullmatch(r"(?:\w+ )?not (?:yet )?(\w+)", word)
    return found is not None and not known and found[1] not in rest and len(others) > 1


def is_degree(word: str, results: Sequence[str]) -> bool:
    """Tell whether a word may grade some results, as "weakly positive" and "maybe" do."""
    parts = set(re.findall(r"\w+", word := _meaning(word)))
    graded = parts & _DEGREES or parts & set(map(_meaning, results)) or word in _LOW | _HIGH or word[0].isdigit()
    return bool(graded) or any(word in scale or parts & set(scale) - {"no"} for scale in _SCALES)


def is_answer(word: str) -> bool:
    """Tell whether a word is a bare yes or no, whose direction depends on the question."""
    return _meaning(word) in _words("yes, no, true, false, t, f, on, off, never, always, agree, disagree")


def _negates(word: str, other: str) -> bool:
    # The negation of a low word ("not normal") has no plain place.
    return other not in _LOW and any(word == no + other for no in ("not ", "no ", "non ", "non", "un"))


def plain_order(words: Sequence[str]) -> list[int] | None:
    """Return the positions of the words from lowest to highest, or None if that is not plain."""
    folded = [_meaning(word) for word in words]
    if len(set(folded)) < max(len(folded), 2):
        return None
    if len(folded) == 2:
        for low, high in ((0, 1), (1, 0)):
            if (folded[low] in _LOW and folded[high] in _HIGH) or _negates(folded[low], folded[high]):
                return [low, high]
    for scale in _SCALES:
        if all(word in scale for word in folded):
            return sorted(range(len(folded)), key=lambda i: scale.index(folded[i]))
    return None


def plain_control(words: Sequence[str]) -> int | None:
    """Return the position of the one word that plainly names a control arm, if there is one."""
    found = [i for i, word in enumerate(words) if _meaning(word) in _CONTROLS]
    return found[0] if len(found) == 1 else None


def mixes_pairs(words: Sequence[str]) -> bool:
    """Tell whether over two words all mean yes or no, as when files with different codings are joined."""
    return len(words) > 2 and all(_meaning(word) in (_LOW | _HIGH) - {"none"} for word in words)


def runs_downward(words: Sequence[str]) -> bool:
    """Tell whether words in this order seem to fall, as "Yes", "Sometimes", "No" do."""
    folded = [_meaning(word) for word in words]
    return folded[-1] in _LOW or folded[0] in _HIGH or _negates(folded[-1], folded[0])


def merely_alphabetical(words: Sequence[str]) -> bool:
    """Tell whether words are sorted by spelling, with no meaning, numeral or grade that would explain it."""
    ends = (_meaning(words[0]) in _LOW) + (_meaning(words[-1]) in _HIGH)
    if ends >= min(2, len(words) - 1):
        return False
    graded = [re.search(r"\d|\b([a-z]|[ivx]+)\b", word, re.IGNORECASE) or _meaning(word) in _LOW for word in words]
    return not all(graded) and _alphabetical(words)


def _alphabetical(words: Sequence[str]) -> bool:
    return list(words) in (sorted(words), sorted(words, key=str.casefold))


def _band(word: str) -> tuple[float, int] | None:
    """Place a band by its first number, and by the side of it on which it lies."""
    if (amount := _AMOUNT.search(word := fold(word).replace(",0", "0"))) is None:
        return (-np.inf, 0) if word in _LOW else None
    single = len(_AMOUNT.findall(word)) == 1
    return float(amount[0]), single * (bool(_ABOVE.search(word)) - bool(_BELOW.search(word)))


def bands_order(words: Sequence[str]) -> list[int] | None:
    """Return the rising order of bands such as "30+" and "<30", if their spelling has put them in another."""
    bands = [band for band in map(_band, words) if band is not None]
    if len(set(bands)) < len(words) or not _alphabetical(words) or bands == sorted(bands):
        return None
    return sorted(range(len(words)), key=bands.__getitem__)


def ranks_as_text(words: Sequence[str]) -> bool:
    """Tell whether words are codes of one width, such as E10.9 and I21, which the alphabet puts in order."""
    stems = [_FIXED_CODE.fullmatch(word) for word in words]
    return all(stems) and len({len(stem[1]) for stem in stems if stem}) == 1


def spelling_keys(words: Sequence[str]) -> list[str]:
    """Give the same key to words that are one word spelt in several ways."""
    folded = [fold(word) for word in words]
    answers = [word for word in dict.fromkeys(folded) if word not in _NON_ANSWERS]
    if plain_order(answers) is not None:
        return folded
    if _SEXES.keys() >= set(answers):
        return [_SEXES.get(word, word) for word in folded]
    # Case carries meaning in short codes and in genotypes such as AA, Aa and AaBb.
    if any(re.fullmatch(r"([A-Z][a-z]){2,}", word) for word in words):
        return list(words)
    return [key if len(word) > 2 or word.casefold() == "no" else word for word, key in zip(words, folded, strict=True)]


def _key(value: Any, loose: bool) -> Level:
    level = plain(value)
    if not loose:
        return level.strip() if isinstance(level, str) else level
    number = as_number(level.strip()) if isinstance(level, str) else level
    if number is not None:  # a float32 column has its own 0.1
        return float(np.float32(number)) if abs(number) < 2**24 and number % 1 else number
    level = str(level)
    word = fold(level) if len(level.strip()) > 2 or fold(level) in _LOW | _HIGH else level.strip()
    return {"false": 0, "true": 1}.get(word, word)


def locate(values: Iterable[Any], levels: Sequence[Any]) -> list[int]:
    """Find each value among the levels, in any spelling. The position is -1 where it is absent."""
    exact = {_key(level, False): i for i, level in enumerate(levels)}
    loose: dict[Level, int] = {}
    for i, level in enumerate(levels):
        key = _key(level, True)
        loose[key] = -1 if key in loose else i
    return [exact.get(_key(value, False), loose.get(_key(value, True), -1)) for value in values]


def _plain(word: str) -> str:
    """Make every kind of space, and digits of full width, the usual ones."""
    return word if word.isascii() else unicodedata.normalize("NFKC", word)


def is_formatted_number(word: str) -> bool:
    """Tell whether text is one number in a cell's format, as ``(0.13)``, ``$1,200``, ``12 %`` and ``5-`` are."""
    return _EXACT.fullmatch(_plain(word)) is not None


def is_nearly_number(word: str) -> bool:
    """Do the same, and take also what may name a band or a code: ``<5``, ``65+`` or ``1/2``."""
    return _NEARLY.fullmatch(_plain(word)) is not None


def has_decimal_comma(word: str) -> bool:
    """Tell whether text is digits about one comma."""
    return _DECIMAL_COMMA.fullmatch(word) is not None


def unit_of(word: str) -> str | None:
    """Return the unit or flag that follows a number, as in ``12 mg``."""
    return match[1] if (match := _WITH_UNIT.fullmatch(_plain(word))) else None


def is_date(word: str) -> bool:
    """Tell whether text is a date or a time of day."""
    return _DATE.fullmatch(word) is not None


def is_iso_date(word: str) -> bool:
    """Tell whether text is a date, or the start of one, in the form that the alphabet puts in order."""
    return _ISO.fullmatch(word) is not None
