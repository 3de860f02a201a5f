"""Reads typed values out of JSON objects. A value of another type is a `ValueError`."""

from collections.abc import Mapping
from typing import Any

Json = Mapping[str, Any]


def text(source: Json, name: str) -> str:
    value = source.get(name)
    if not isinstance(value, str) or not value:
        raise ValueError(f"{name} must be text")
    return value


def optional_text(source: Json, name: str) -> str | None:
    return None if source.get(name) is None else text(source, name)


def texts(source: Json, name: str) -> tuple[str, ...]:
    value = source.get(name)
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ValueError(f"{name} must be a list of text")
    return tuple(value)


def optional_texts(source: Json, name: str) -> tuple[str, ...]:
    return texts(source, name) if name in source else ()


def flag(source: Json, name: str) -> bool:
    value = source.get(name, False)
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false")
    return value


def number(source: Json, name: str) -> float:
    value = source.get(name)
    # Python's JSON parser takes NaN, which would pass every "is it too old?" comparison.
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 2**63:
        raise ValueError(f"{name} must be a number")
    return value


def nested(source: Json, name: str) -> Json:
    value = source.get(name)
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be an object")
    return value
