"""From a program to its graph, which is kept for later calls with other angles."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ...language import (
    Gate,
    ParameterValues,
    Program,
    Statement,
    is_fixed,
    parameters_in,
    reads,
    walk,
)
from ...language.caching import constant_types, program_cache
from ..requests import Mean, MeasurementRequest, final_expressions
from .batches import OneByOne
from .differences import with_differences
from .graph import Graph
from .states import States

FIRST_BUDGET = 64  # the states that are listed at first, where a variable has no bound


def classical(request: MeasurementRequest) -> MeasurementRequest:
    """The request for the weighted state itself, from which any function of it follows."""
    return replace(request, of=Mean())


def split_opening(program: Program) -> tuple[list[Gate], Program]:
    """The gates at the start, which can act on a state vector, and the rest of the program."""
    gates = [s for s in takewhile(_is_fixed_gate, program.body) if isinstance(s, Gate)]
    return gates, replace(program, body=program.body[len(gates) :])


def _is_fixed_gate(s: Statement) -> bool:
    return isinstance(s, Gate) and (s.angle is None or is_fixed(s.angle))


def graph_of(
    program: Program,
    values: ParameterValues,
    requests: Iterable[MeasurementRequest],
    table: bytes = b"",
    budget: int = FIRST_BUDGET,
) -> Graph:
    """The graph for the `classical` forms of the requests, and for the probability of ending."""
    asked = tuple(dict.fromkeys([MeasurementRequest(), *map(classical, requests)]))
    results = final_expressions(asked)
    exprs = [x for s in walk(program.body) for x in reads(s)]
    # Listing the states evaluates no angle, so one graph serves all values of the angles.
    read = {i for x in exprs + results for i in parameters_in(x)}
    if any(isinstance(values[i], np.ndarray) for i in read):
        raise OneByOne("the classical states differ among the entries")
    needed = tuple(float(x) if i in read else 0.0 for i, x in enumerate(values))
    return _graph(program, asked, needed, table, budget, constant_types(*results))


@program_cache(32)
def _graph(
    program: Program,
    requests: tuple[MeasurementRequest, ...],
    values: tuple[float, ...],
    table: bytes,
    budget: int,
    _types: tuple[bool, ...],  # of the requests' constants, for the cache's key
) -> Graph:
    program, asked = with_differences(program, requests)
    graph = Graph(States(program, asked, values, np.frombuffer(table), budget), asked)
    graph.contributions = {q: graph.contributions[x] for q, x in zip(requests, asked, strict=True)}
    return graph
