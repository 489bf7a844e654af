"""Every format, by name. A new one needs its line here, and nothing else."""

from .drawing import DRAWING
from .interface import Format
from .qasm import QASM, QISKIT
from .qir import QIR
from .qprog import QPROG
from .qsharp import QSHARP

FORMATS: dict[str, Format] = {
    "qprog": QPROG,
    "qasm": QASM,
    "qiskit": QISKIT,
    "qsharp": QSHARP,
    "qir": QIR,
    "drawing": DRAWING,
}


def by_suffix(suffix: str) -> str | None:
    """The name of the format whose files end so."""
    return next((k for k, x in FORMATS.items() if suffix.lower().lstrip(".") in x.suffixes), None)
