"""Parsing JSON and TOML, which may nest deeper than Python can follow."""

from collections.abc import Callable
from typing import Any

from qtmjax.support.checks import InputError

DEEPEST = 32  # lists and tables inside one another
TOO_DEEP = f"its lists and tables nest deeper than the limit of {DEEPEST}"


def parsed(parse: Callable[[Any], Any], text: str | bytes) -> Any:
    try:
        content = parse(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    level = [content]
    for _ in range(DEEPEST + 1):
        level = [part for part in level if isinstance(part, dict | list)]
        if not level:
            return content
        level = [v for part in level for v in (part.values() if isinstance(part, dict) else part)]
    raise InputError(TOO_DEEP)
