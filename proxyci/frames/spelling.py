"""Text that stands for a number or a date, as spreadsheets and laboratories write them. It is found, and never read."""

from __future__ import annotations

import re
import unicodedata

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
