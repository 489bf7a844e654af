"""`qwhile train`."""

import csv
import io
import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml
from tqdm import tqdm

from .circuits import Circuits, as_arguments, the_objective
from .output import check_targets, estimate, print_json, print_pairs, write_whole
from .reports import program_and_values

_COLUMNS = ("step", "objective", "standard error")  # no parameter's name has a blank


class Step(NamedTuple):
    """The parameters after `number` steps, and the objective there if it was measured."""

    number: int
    objective: float | None
    error: float | None
    values: tuple[float, ...]


def train_command(options: Namespace) -> None:
    """Train, and report the last step that was done, also after an interrupt or an error."""
    file, values = program_and_values(options)
    text, names = the_objective(file, options.objective), file.program.parameters
    file.check_names(options.fix)
    free = [name not in options.fix for name in names]
    if not any(free):
        raise ValueError(f"{file.source.name} has no parameter to train.")
    check_targets(options.file, options.log, options.plot)
    image_format = options.plot and _image_format(options.plot)
    steps = _descent(Circuits(file.program, [text], options), values, free, options)
    history = [next(steps)]  # a program that can't run must not cost an earlier log
    bar = tqdm(total=options.steps, unit="step", disable=options.quiet)
    try:
        with bar, _log(options.log, names) as record:
            record(history[0])
            for step in steps:
                history.append(step)
                record(step)
                if step.objective is not None:
                    bar.set_postfix_str(f"{text} = {estimate(step.objective, step.error)}", False)
                bar.update()
    finally:
        _report(history[-1], text, names, options)
        if options.plot:
            write_whole(options.plot, _plot(history, text, names, image_format))


def _descent(
    circuits: Circuits, values: Sequence[float], free: Sequence[bool], options: Namespace
) -> Iterator[Step]:
    adam = qml.AdamOptimizer(options.stepsize, beta1=0.9, beta2=0.999)  # the paper's settings
    warnings.filterwarnings("ignore", "The standard error of a derivative")  # none is shown
    sign = -1 if options.maximize else 1
    for number in range(options.steps + 1):
        if number:
            gradient = sign * circuits.gradient(values, free).values[np.flatnonzero(free)]
            values = list(map(float, adam.apply_grad(tuple(gradient), as_arguments(values, free))))
        if number % options.value_every and number < options.steps:
            yield Step(number, None, None, tuple(values))
        else:
            yield Step(number, *circuits.means(values).at(0), tuple(values))


@contextmanager
def _log(path: str | None, names: Sequence[str]) -> Iterator[Callable[[Step], object]]:
    """Each row goes out in one piece. The byte-order mark tells spreadsheets of UTF-8."""
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    with open(path or os.devnull, "w", buffering=1, encoding=encoding, newline="") as file:
        rows = csv.writer(file)
        # A parameter's name is an identifier, so a spreadsheet can't take it for a formula.
        rows.writerow([*_COLUMNS, *(f"{x} (parameter)" if x in _COLUMNS else x for x in names)])
        yield lambda step: rows.writerow([step.number, step.objective, step.error, *step.values])


def _report(step: Step, text: str, names: Sequence[str], options: Namespace) -> None:
    parameters = dict(zip(names, step.values, strict=True))
    if options.json:
        result = {"objective": text, "steps": step.number, "parameters": parameters}
        print_json(result | {"mean": step.objective, "standard_error": step.error})
    else:
        print(f"After {step.number} step(s):")
        pairs = [(name, estimate(value, None)) for name, value in parameters.items()]
        if step.objective is not None:
            pairs.append((text, estimate(step.objective, step.error)))
        print_pairs(pairs)


def _image_format(path: str) -> str:
    if (extension := Path(path).suffix.lower().lstrip(".")) not in ("png", "svg", "pdf"):
        raise ValueError(f"--plot writes .png, .svg or .pdf, and {path} is none of these.")
    if find_spec("matplotlib") is None:
        raise ImportError("--plot needs Matplotlib: pip install matplotlib.")
    return extension


def _plot(history: Sequence[Step], text: str, names: Sequence[str], format: str) -> bytes:
    from matplotlib.figure import Figure  # optional; and unlike pyplot it needs no display

    figure = Figure(figsize=(7, 6), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    measured = [step for step in history if step.objective is not None]
    numbers = [step.number for step in measured]
    means = np.array([step.objective for step in measured])
    errors = np.array([step.error or 0 for step in measured])
    upper.plot(numbers, means)
    upper.fill_between(numbers, means - errors, means + errors, alpha=0.3)
    upper.set_ylabel(text, parse_math=False)
    lines = lower.plot([step.number for step in history], [step.values for step in history])
    lower.set(xlabel="step", ylabel="parameters")
    lower.legend(lines, names)
    image = io.BytesIO()
    figure.savefig(image, format=format)
    return image.getvalue()
