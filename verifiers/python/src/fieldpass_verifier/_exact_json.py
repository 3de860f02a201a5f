"""Reads JSON without changing its numbers, and finds a value's source text."""

import json
import re
from collections.abc import Iterator
from decimal import Context, Decimal, InvalidOperation
from typing import Any

# The app's own context might turn a number that is out of range into NaN.
_STRICT = Context(traps=[InvalidOperation])
_SEPARATOR = re.compile(r"[ \t\r\n,:]*")
# It only finds where a value ends, so it converts no number.
_SKIPPER = json.JSONDecoder(parse_int=str, parse_float=str)


def parse_exactly(source: str) -> Any:
    return json.loads(source, parse_int=_integer, parse_float=_decimal)


def _integer(literal: str) -> int | Decimal | str:
    try:
        return int(literal)
    except ValueError:  # By default, Python neither reads nor prints an int of over 4,300 digits.
        return _decimal(literal)


def _decimal(literal: str) -> Decimal | str:
    try:
        return Decimal(literal, _STRICT)
    except InvalidOperation:
        return literal


def parts_of(source: str) -> Iterator[str]:
    """The source text of a valid array's elements. For an object, that of each name and then its value."""
    source = source.strip()
    end = 1
    while (gap := _SEPARATOR.match(source, end)) and gap.end() < len(source) - 1:
        _, end = _SKIPPER.raw_decode(source, gap.end())
        yield source[gap.end() : end]


def members_of(source: str) -> dict[str, str]:
    """The source text of a valid object's values, by name."""
    parts = parts_of(source)
    return {json.loads(name): value for name, value in zip(parts, parts, strict=True)}
