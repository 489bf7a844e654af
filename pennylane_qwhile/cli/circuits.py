"""A loaded program and its objectives as QNodes, and their means and gradients."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from .. import estimate_gradient
from ..formats.source import ProgramFile
from ..frontend.tracing.embedding import embed
from ..frontend.tracing.expressions import Traced
from ..frontend.tracing.values import Value, as_value
from ..language import Expr, Program, Var, substitute, total, variables_in
from .objectives import Objective, read_objective

_PAULIS = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}


class Estimate(NamedTuple):
    """Numbers, with their standard errors if they were sampled."""

    values: np.ndarray
    errors: np.ndarray | None

    def at(self, index: int) -> tuple[float, float | None]:
        """One number and its error."""
        return float(self.values[index]), None if self.errors is None else float(self.errors[index])


class Group(NamedTuple):
    """Terms that commute qubit-wise: their measurement basis, and those of each objective."""

    basis: dict[str, str]
    terms: dict[int, Objective]


def the_objective(file: ProgramFile, texts: Sequence[str] | None) -> str:
    """The one objective that is given, or that the program leaves no doubt about."""
    names = [var.name for var in file.program.outputs]
    if texts and len(texts) > 1:
        raise ValueError("this command takes one --objective.")
    if texts or file.count or len(names) == 1:
        return texts[0] if texts else file.count or names[0]
    examples = ", ".join([*names[:5], f"Z[{file.program.qubits[0]}]"])
    raise ValueError(f"say what to compute with --objective, such as one of {examples}.")


def commuting_groups(objectives: Sequence[Objective]) -> list[Group]:
    """Share out the terms so that those of one group can be read from the same shot."""
    groups: list[Group] = []
    for index, objective in enumerate(objectives):
        for word, coefficient in objective.items():
            fitting = (g for g in groups if all(g.basis.get(q, x) == x for q, x in word))
            if (group := next(fitting, None)) is None:
                groups.append(group := Group({}, {}))
            group.basis.update(sorted(word))
            group.terms.setdefault(index, {})[word] = coefficient
    return groups


class Circuits:
    """One QNode for each group. Each takes the program's parameters in their order."""

    def __init__(self, program: Program, texts: Sequence[str], options: Namespace) -> None:
        objectives = [read_objective(text, program) for text in texts]
        for text, objective in zip(texts, objectives, strict=True):
            if not any(objective) and not variables_in(*objective.values()):
                raise ValueError(f"the objective {text!r} is a constant.")
        if options.shots is None and options.method in ("eul-adaptive", "smoothed"):
            raise ValueError(f"--method {options.method} samples, so it needs --shots.")
        if options.width is not None and options.method != "smoothed":
            raise ValueError("--width goes with --method smoothed.")
        if options.shots and options.method == "adjoint" and options.device != "qubit":
            raise ValueError(
                "--method adjoint reads states, so with --shots it needs --device qubit."
            )
        self.groups = commuting_groups(objectives)
        self._program, self._options, self._count = program, options, len(texts)
        self._device = qml.device(
            f"qwhile.{options.device}", seed=options.seed, iteration_limit=options.iteration_limit
        )

    def qnode(self, group: Group, moments: Sequence[Callable[..., Any]] = (qml.expval,)) -> Any:
        """It returns these moments of each objective's terms."""

        def circuit(*values: Any) -> Any:
            variables = embed(self._program, values)
            signs = {qubit: _sign(letter, qubit) for qubit, letter in group.basis.items()}
            sums = [_value(terms, variables, signs) for terms in group.terms.values()]
            results = [moment(x) for x in sums for moment in moments]
            return results if len(results) > 1 else results[0]

        method, shots = self._options.method, self._options.shots
        keywords = {"baseline": self._options.baseline}
        if self._options.width is not None:
            keywords["width"] = self._options.width
        return qml.QNode(
            circuit, self._device, diff_method=method, shots=shots, gradient_kwargs=keywords
        )

    def means(self, values: Sequence[float]) -> Estimate:
        """The mean of each objective."""
        shots = self._options.shots
        moments = [qml.expval, qml.var] if shots else [qml.expval]
        totals = np.zeros((self._count, len(moments)))
        for group in self.groups:
            results = self.qnode(group, moments)(*values)
            totals[list(group.terms)] += np.reshape(results, (-1, len(moments)))
        return Estimate(totals[:, 0], np.sqrt(totals[:, 1] / (shots - 1)) if shots else None)

    def gradient(self, values: Sequence[float], free: Sequence[bool]) -> Estimate:
        """The one objective's gradient by the free parameters; 0 for the others."""
        arguments = as_arguments(values, free)
        gradient, variances = np.zeros((2, len(values)))
        chosen = np.flatnonzero(free)
        for qnode in map(self.qnode, self.groups):
            if self._options.shots is None:
                gradient[chosen] += np.ravel(qml.grad(qnode)(*arguments))
            else:
                sampled = estimate_gradient(qnode)(*arguments)
                gradient[chosen] += np.ravel(sampled.gradient)
                variances[chosen] += np.ravel(sampled.standard_error) ** 2
        return Estimate(gradient, None if self._options.shots is None else np.sqrt(variances))


def as_arguments(values: Sequence[float], free: Sequence[bool]) -> list[Any]:
    """The values as PennyLane's arrays, of which the free ones are trainable."""
    return [qml.numpy.array(x, requires_grad=bool(f)) for x, f in zip(values, free, strict=True)]


def _sign(letter: str, qubit: str) -> Value:
    """Measure a Pauli operator. Only mid-circuit outcomes can be multiplied by a count."""
    _PAULIS[letter].compute_diagonalizing_gates([qubit])
    return as_value(1 - 2 * qml.measure(qubit))


def _value(terms: Objective, variables: Mapping[str, Any], signs: Mapping[str, Value]) -> Value:
    """The sum of the terms, as a measurement value."""

    def outcome(var: Expr) -> Expr:
        assert isinstance(var, Var)
        return variables[var.name].traced.expr

    products = [
        prod((signs[qubit].traced.expr for qubit, _ in sorted(word)), start=substitute(x, outcome))
        for word, x in terms.items()
    ]
    sources = [m for value in (*variables.values(), *signs.values()) for m in value.measurements]
    return Value(sources, Traced(total(products), "float"))
