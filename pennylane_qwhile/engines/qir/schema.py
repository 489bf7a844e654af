"""Reading shots from text in QIR's output schema, labeled or ordered.

Each line is a record of fields with tabs between them. A shot runs from `START` to `END`, which
has its exit code. Its `OUTPUT` records have a type, a value and, in the labeled schema, a label.
"""

import re
from collections.abc import Sequence

_RECORD = re.compile(
    r"(?P<start>START)"
    r"|END\s+(?P<code>-?\d+)"
    r"|OUTPUT\s+INT\s+(?P<value>[+-]?\d+)(\s+(?P<label>.*))?"
    r"|(HEADER|METADATA|OUTPUT\s+TUPLE)\s.*"
    r"|"
)


class SchemaError(ValueError):
    """The text is not in the output schema, or has outputs other than a tuple of integers."""


def shots_in(text: str, labels: Sequence[str]) -> list[list[int] | None]:
    """Each shot's integers, or None for a shot whose exit code says that it failed.

    The labeled schema may list a shot's outputs in any order, so those that carry these `labels`
    are put in their order. Any others stay as they come.
    """
    shots: list[list[int] | None] = []
    outputs: list[tuple[str, int]] | None = None  # of the shot that is under way
    for number, line in enumerate(text.splitlines(), 1):
        record = _RECORD.fullmatch(line.strip())
        if record is None:
            raise SchemaError(
                f"line {number}, {line[:60]!r}, is no record of a tuple of integers in QIR's "
                "output schema"
            )
        if record["start"]:
            if outputs is not None:
                raise SchemaError(f"the shot before line {number} has no END")
            outputs = []
        elif record["code"] or record["value"]:
            if outputs is None:
                raise SchemaError(f"the shot at line {number} has no START")
            if record["value"]:
                outputs.append(((record["label"] or "").strip('"'), int(record["value"])))
            else:
                shots.append(None if int(record["code"]) else _in_order(outputs, labels))
                outputs = None
    if outputs is not None:
        raise SchemaError("its last shot has no END")
    return shots


def _in_order(outputs: Sequence[tuple[str, int]], labels: Sequence[str]) -> list[int]:
    by_label = dict(outputs)
    if len(outputs) == len(labels) and by_label.keys() == set(labels):
        return [by_label[label] for label in labels]
    return [value for _, value in outputs]
