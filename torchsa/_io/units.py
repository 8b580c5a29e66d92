"""Recognising units of measurement, which tables put where names, groups or numbers belong."""

import re

CURRENCIES = "$€£¥"
_PREFIXED = "m|g|s|L|l|A|V|W|Wh|J|N|Pa|Hz|mol|M|bar|eV|ohm|Ω|F|H|S|T|B"
_OTHERS = (
    "K|C|[°º] ?[CFK]?|deg(?:rees?|C|F)?|rad|sec(?:onds?)?|min(?:utes?)?|h|hr|hours?|d|days?|weeks?"
    "|months?|yr|years?|t|tonnes?|tons?|ha|in|ft|mi|mph|kph|lbs?|psi|atm|gal|cfs|rpm|dB|pp[mb]"
    f"|met(?:er|re)s?|percent|pct|%|‰|USD|EUR|GBP|[{CURRENCIES}]"
)
_SIMPLE = rf"(?:[nµμumckMG]?(?:{_PREFIXED})|hPa|{_OTHERS})(?:\^?-?[1-4]|⁻?[¹²³])?"
_UNIT = re.compile(
    rf"{_SIMPLE}(?:[ *·.]{_SIMPLE})*|[^/]*/\(?{_SIMPLE}(?:[ *·./]{_SIMPLE})*\)?|\[.*\]|\(.*\)"
)


def is_unit(text: str) -> bool:
    """Whether the text is a unit such as `kg`, `m3/s` or `%`, or anything in brackets."""
    return bool(_UNIT.fullmatch(text))
