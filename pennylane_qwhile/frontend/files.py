"""Programs from files, as quantum functions."""

import os

from pennylane.ops import MeasurementValue
from pennylane.typing import TensorLike

from ..formats.reading import read_file, read_text
from ..formats.source import ProgramFile
from .tracing.embedding import embed


class LoadedProgram:
    """A quantum function that takes a program's parameters by keyword.

    It returns the program's classical variables, by name, as measurement values.
    """

    def __init__(self, file: ProgramFile) -> None:
        self._file = file

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in the order of the text."""
        return self._file.program.parameters

    @property
    def wires(self) -> tuple[str, ...]:
        """The names of the qubits, which are the wires that the program acts on."""
        return self._file.program.qubits

    def __call__(self, /, *positional: object, **values: TensorLike) -> dict[str, MeasurementValue]:
        if positional:
            raise TypeError(
                f"{self._file.source.name} takes its parameters by keyword. They are: "
                f"{', '.join(self.parameters) or 'none'}."
            )
        return embed(self._file.program, self._file.values(values))

    def __repr__(self) -> str:
        return f"<program {self._file.source.name}({', '.join(self.parameters)})>"


def load(path: str | os.PathLike[str]) -> LoadedProgram:
    """Read a `.qprog` or OpenQASM file as a quantum function.

    Args:
        path: The file. Its extension gives the format; failing that, its text does.

    Returns:
        A function to call in a QNode with the program's parameters by keyword. It acts on wires
        that carry the file's qubit names, and returns a dict of the program's classical variables
        as measurement values. Its attributes `parameters` and `wires` list those names.

    Raises:
        ValueError: For a mistake in the file, with its line, column and cause.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "flip.qprog")
        ...     _ = path.write_text("qubit: q  para: theta  Rx(theta)[q]")
        ...     flip = qw.load(path)
        >>> flip.wires, flip.parameters
        (('q',), ('theta',))
    """
    return LoadedProgram(read_file(path))


def loads(text: str | bytes, format: str) -> LoadedProgram:
    """Read a program's text as a quantum function, as `load` reads a file.

    Args:
        text: The program.
        format: `"qprog"`, or `"qasm"` for OpenQASM 2 or 3.

    Returns:
        A quantum function; see `load`.

    Raises:
        ValueError: For a mistake in the text, with its line, column and cause.

    Examples:
        >>> text = "qubit: q  para: t  count: n  while M[q] = 0 do Ry(t)[q]; n++ od"
        >>> program = qw.loads(text, "qprog")
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def mean_rounds(t):
        ...     return qml.expval(program(t=t)["n"])
        >>> print(round(mean_rounds(np.pi / 3), 6))
        4.0
    """
    if not isinstance(text, str | bytes):
        raise TypeError(f"qw.loads takes a program's text, not {text!r}. For a file, use qw.load.")
    return LoadedProgram(read_text(text, format))
