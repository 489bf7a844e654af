"""A QNode's program as a function of one number among its arguments.

In a trace every angle is a parameter of its own, and a framework's chain rule adds up their shares.
An exported program has no framework, so the chain rule goes into its angles here.
"""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..analysis.arguments import Chain
from ..analysis.tracing import Trace, trace_of
from ..frontend.circuit import Circuit
from ..language import Const, Expr, Param
from ..language.editing import substituted


def linearised(
    qnode: Any, args: Sequence[Any], kwargs: Mapping[str, Any], choice: str | int, measured: bool
) -> Trace:
    """A trace whose one parameter, at 0, is the change of the chosen number."""
    call = inspect.signature(qnode.func).bind(*args, **kwargs)  # keywords become positions
    chain = Chain(qnode, call.args, call.kwargs)
    names = list(_names(call.signature, chain))
    column = _column(choice, names)
    circuit = Circuit(chain.tape, measured or None)
    program, _, readout = trace_of(circuit, measured)
    angles: dict[Expr, Expr] = {Param(k): Const(x) for k, x in enumerate(circuit.values)}
    for number, row in zip(chain.tape.trainable_params, chain.matrix, strict=True):
        if not row.size or row[column]:
            angle = Param(circuit.parameter(number))  # which refuses what is no angle
            angles[angle] += Param(0) * float(row[column])
    body = substituted(program.body, lambda x: angles.get(x, x))
    program = replace(program, parameters=(names[column],), body=body)
    return Trace(program, (0.0,), readout)


def _names(signature: inspect.Signature, chain: Chain) -> Iterator[str]:
    """The name of each of the chain's columns."""
    parameters = signature.parameters.values()
    named = [x.name for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    rest = next((x.name for x in parameters if x.kind == x.VAR_POSITIONAL), "")
    for k, shape in zip(chain.argnums, chain.shapes, strict=True):
        name = named[k] if k < len(named) else f"{rest}[{k - len(named)}]"
        yield from (name + (str(list(index)) if index else "") for index in np.ndindex(shape))


def _column(choice: str | int, names: Sequence[str]) -> int:
    compact = [name.replace(" ", "") for name in names]
    if isinstance(choice, str) and choice.replace(" ", "") in compact:
        return compact.index(choice.replace(" ", ""))
    if isinstance(choice, Integral) and not isinstance(choice, bool) and 0 <= choice < len(names):
        return int(choice)
    listed = ", ".join(map(repr, names[:6])) + ", ..." * (len(names) > 6)
    raise ValueError(
        f"differentiate={choice!r} picks none of the {len(names)} trainable number(s) among the "
        f"QNode's arguments. Pass an index from 0, or a name: {listed or 'no argument is a float'}."
    )
