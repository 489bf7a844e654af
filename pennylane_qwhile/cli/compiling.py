"""`qwhile compile`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ..formats.names import comment
from ..formats.qasm.writer import write_qasm
from ..formats.qsharp import paper_tool
from ..formats.reading import read_file
from ..formats.source import ProgramFile
from ..gradients.occurrences import max_occurrences, require_only_angles
from ..gradients.scheme import Scheme
from ..gradients.transformation import differential
from .objectives import given_values
from .output import check_targets, write_whole

_RULES = {"commutator": "commutator", "phaseshift": "shift"}


def compile_command(options: Namespace) -> None:
    """Write the program as Q# or OpenQASM."""
    names_qasm = Path(options.outfile or "").suffix.lower() in (".qasm", ".qasm3")
    language = options.to or ("qasm" if names_qasm else "qsharp")
    target = options.outfile or ("Operation.qs" if language == "qsharp" else "Operation.qasm")
    file = read_file(options.file)
    if target != "-":
        check_targets(options.file, target)
    scheme = Scheme(rule=_RULES[options.method], s=options.para_mu)
    if language == "qsharp":
        text = _qsharp(file, scheme, options)
    else:
        text = _qasm(file, scheme, options, qiskit=language == "qiskit")
    if target == "-":
        print(text, end="")
    else:
        write_whole(target, text.encode())


def _qsharp(file: ProgramFile, scheme: Scheme, options: Namespace) -> str:
    if options.values or options.differentiate:
        raise ValueError(
            "the Q# takes its parameters when it runs, and has the gradient by all of them. "
            "NAME=VALUE and --differentiate go with --to qasm."
        )
    count = options.count or file.count
    counted = tuple(var for var in file.program.outputs if var.name == count)
    if count and not counted:
        raise ValueError(f"{file.source.name} has no variable `{count}`.")
    program = replace(file.program, outputs=counted)
    total = len(program.parameters)
    first = total if options.diff_num is None else options.diff_num
    if first > total:
        raise ValueError(f"--diff_num is {first}, but {file.source.name} has {total} parameter(s).")
    require_only_angles(program, set(range(first)))
    differentials = [
        differential(program, k, scheme).program
        if k < first and max_occurrences(program.body, k)
        else None
        for k in range(total)
    ]
    legend = (
        f"Qubits: {', '.join(program.qubits)}. Count: {count or 'none'}.\n"
        f"PARAMETERS: {', '.join(program.parameters) or 'none'}."
    )
    return "\n".join(
        [*comment(legend), paper_tool(program, differentials, options.name or "qprog")]
    )


def _qasm(file: ProgramFile, scheme: Scheme, options: Namespace, qiskit: bool) -> str:
    if options.name or options.count or options.diff_num is not None:
        raise ValueError("--name, --count and --diff_num go with Q#, not with OpenQASM.")
    program, given = file.program, given_values(options.values, file)
    values = [given.get(name) for name in program.parameters]
    if (name := options.differentiate) is None:
        return write_qasm(program, values, qiskit=qiskit)
    file.check_names([name])
    program, table = differential(program, program.parameters.index(name), scheme)
    note = (
        f"The differential program for {name}. For any function f of the other outputs and of a\n"
        f"final measurement, the mean of weight * f over many shots is the derivative of the\n"
        f"mean of f by {name}."
    )
    return write_qasm(program, values, table, notes=[note], qiskit=qiskit)
