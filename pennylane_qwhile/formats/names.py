"""Turn users' names and messages into text that can't break or change generated code."""

import re
import unicodedata
from collections.abc import Iterable

from ..language import FreshNames

_LONGEST = 40


def identifiers(names: Iterable[str], reserved: Iterable[str], prefix: str = "v") -> list[str]:
    """One ASCII identifier for each name, distinct from each other and from `reserved`.

    A name stays as it is where it can. `prefix` goes before one that starts with no letter.

    >>> identifiers(["q", "q", "use", 'a"b', "0"], reserved={"use"}, prefix="q")
    ['q', 'q_2', 'use_2', 'a_b', 'q0']
    """
    fresh = FreshNames(reserved)
    return [fresh.name(_stem(name, prefix)) for name in names]


def _stem(name: str, prefix: str) -> str:
    unaccented = "".join(
        c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
    )
    stem = re.sub(r"[^A-Za-z0-9_]+", "_", unaccented)[:_LONGEST].strip("_")
    return stem if stem[:1].isalpha() else prefix + stem


def comment(text: str) -> list[str]:
    """The text as lines of `//` comment."""
    return [f"// {printable(line)}".rstrip() for line in text.splitlines() or [""]]


def printable(text: str) -> str:
    """The text on one line: line breaks and other control characters become spaces."""
    return "".join(c if c.isprintable() else " " for c in text)
