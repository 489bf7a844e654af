"""OpenQASM 3. Reading needs the `openqasm3` package; writing does not."""

from functools import partial

from ...compiler.bits import on_bits, with_single_bits
from ...compiler.conditionals import without_conditionals
from ...compiler.lowering import for_text
from ...compiler.status import with_flags
from ..interface import Format
from ..source import ProgramFile, Source
from .writer import write


def _read(source: Source) -> ProgramFile:
    try:
        from .reader import read_qasm
    except ImportError as error:
        raise ImportError(
            "Reading OpenQASM needs its reference parser: pip install 'openqasm3[parser]'."
        ) from error
    return read_qasm(source)


QASM = Format(
    ("qasm", "qasm3", "openqasm", "openqasm3"),
    (for_text, with_flags, with_single_bits, without_conditionals),
    write,
    reader=_read,
    opening=r"^ *(openqasm|include|qubit|qreg)\b",
)
# The part of the language that Qiskit's importer reads.
QISKIT = Format((), (for_text, with_single_bits, on_bits), partial(write, qiskit=True))
