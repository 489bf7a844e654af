"""`qwhile run`, `grad` and `analyze`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from .. import analyze
from ..errors import UnsupportedValueError
from ..formats.reading import read_file
from ..formats.source import ProgramFile
from .circuits import Circuits, Estimate, as_arguments, the_objective
from .objectives import given_values
from .output import estimate, print_json, print_pairs


def program_and_values(options: Namespace) -> tuple[ProgramFile, list[float]]:
    """The file, and a value for each of its parameters."""
    file = read_file(options.file)
    return file, file.values(given_values(options.values, file))


def run_command(options: Namespace) -> None:
    """Print the mean of each objective."""
    file, values = program_and_values(options)
    program = file.program
    texts = options.objective or [var.name for var in program.outputs]
    texts = list(dict.fromkeys(texts or [f"Z[{qubit}]" for qubit in program.qubits]))
    means = Circuits(program, texts, options).means(values)
    if options.json:
        print_json(_record("mean", texts, means, options))
    else:
        print_pairs((text, estimate(*means.at(k))) for k, text in enumerate(texts))


def grad_command(options: Namespace) -> None:
    """Print the objective's derivative by each parameter."""
    file, values = program_and_values(options)
    text, names = the_objective(file, options.objective), file.program.parameters
    if not names:
        raise ValueError(f"{file.source.name} has no parameters.")
    gradient = Circuits(file.program, [text], options).gradient(values, [True] * len(values))
    if options.json:
        print_json({"objective": text, **_record("gradient", names, gradient, options)})
    else:
        print_pairs((f"d({text})/d({x})", estimate(*gradient.at(k))) for k, x in enumerate(names))


def analyze_command(options: Namespace) -> None:
    """Print how the loops end, and the bounds on the gradient's variance."""
    file, values = program_and_values(options)
    text = the_objective(file, options.objective)
    options.method = "eul"  # whose noise the bounds are for
    circuits = Circuits(file.program, [text], options)
    if len(circuits.groups) > 1:
        raise UnsupportedValueError(
            f"one shot can't measure all of {text!r}, as it has several of X, Y and Z on one "
            "qubit. Analyze its parts one at a time."
        )
    arguments = as_arguments(values, [True] * len(values))
    analysis = analyze(circuits.qnode(circuits.groups[0]))(*arguments)
    if options.json:
        print_json({"objective": text, **asdict(analysis)})
    else:
        print(analysis)


def _record(key: str, names: Sequence[str], result: Estimate, options: Namespace) -> dict[str, Any]:
    errors = None if result.errors is None else dict(zip(names, result.errors, strict=True))
    numbers = dict(zip(names, result.values, strict=True))
    return {key: numbers, "standard_error": errors, "shots": options.shots}
