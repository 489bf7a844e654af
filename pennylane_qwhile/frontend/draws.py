"""Random draws. Each is a measurement value, drawn anew whenever a shot comes to it.

The language has one random statement, a choice among finitely many outcomes. A real number is made
of several such choices, as its digits, and then shifted and scaled. So its derivative by a trained
mean or width is that of ordinary arithmetic.
"""

from collections.abc import Callable, Sequence
from math import pi

import numpy as np
from pennylane.ops import MeasurementValue

from ..language import total
from .compat.stack import user_line
from .refusals import refuse_capture
from .tracing.expressions import Traced, TracedVar, apply, shared
from .tracing.markers import Draw, DrawSpec, Outcome
from .tracing.overflow import required
from .tracing.queues import active_recording, queue_all
from .tracing.values import Value, computed, operand
from .variables import Scalar

_BASE, _DIGITS = 16, 8  # a uniform number has 32 bits, so a normal one ends at 6.8 deviations
_ROUNDING = 1e-5  # by how much probabilities may miss a sum of 1; they can be in single precision


def bernoulli(p: Scalar) -> MeasurementValue:
    """Draw 1 with the probability p, and otherwise 0.

    This is how a decision becomes trainable: a threshold has no derivative, but a probability has.

    Args:
        p: A number, which may be trainable, or a measurement value. An array gives an array of
            independent draws.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def rounds(p):
        ...     return qml.expval(qw.repeat_until(lambda: qw.random.bernoulli(p))())
        >>> print(round(qml.grad(rounds)(qml.numpy.array(0.25)), 6))
        -16.0
    """
    name = _call_of("bernoulli")

    def draw(chance: Value) -> Value:
        return choice([apply("-", 1, chance.traced), chance.traced], name)

    return _for_each(draw, operand(p, name))


def categorical(p: Scalar | Sequence[Scalar]) -> MeasurementValue:
    """Draw the integer k with the probability `p[k]`.

    Args:
        p: A list or an array of probabilities that add up to 1. They may be trainable, or
            measurement values. Derivatives are those of `p / sum(p)`.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def die():
        ...     return qml.probs(op=qw.random.categorical([0.5, 0.3, 0.2]))
        >>> print(die().round(6))
        [0.5 0.3 0.2]
    """
    name = _call_of("categorical")
    chances = operand(p, name)
    if chances.ndim != 1 or not chances.size:
        raise ValueError(f"{name} needs a list of probabilities, not the shape {chances.shape}.")
    whole = shared(operand(np.sum(chances)).traced)
    is_one = apply("<=", apply("abs", apply("-", whole, 1)), _ROUNDING)
    whole = required(whole, is_one, f"The probabilities of {name} must add up to 1.")
    return choice([apply("/", x, whole) for x in chances.elements], name)


def uniform(low: Scalar = 0.0, high: Scalar = 1.0) -> MeasurementValue:
    """Draw a real number between `low` and `high`, all equally likely. This needs shots.

    Args:
        low: A number, which may be trainable, or a measurement value. Arrays give an array of
            independent draws.
        high: The other end, of the same kinds.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit", seed=1), shots=100_000)
        ... def dephased():
        ...     qml.RX(qw.random.uniform(0, np.pi / 2), 0)
        ...     return qml.expval(qml.Z(0))
        >>> bool(abs(dephased() - 2 / np.pi) < 0.01)
        True
    """
    name = _call_of("uniform")

    def draw(start: Value, end: Value) -> Value:
        return start + (end - start) * _unit(name)

    return _for_each(draw, operand(low, name), operand(high, name))


def normal(mean: Scalar = 0.0, sd: Scalar = 1.0) -> MeasurementValue:
    """Draw a real number from a normal distribution. This needs shots.

    Args:
        mean: A number, which may be trainable, or a measurement value. Arrays give an array of
            independent draws.
        sd: The standard deviation, of the same kinds. It must not be negative.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit", seed=1), shots=100_000)
        ... def dephased():
        ...     qml.RX(qw.random.normal(0, 1), 0)
        ...     return qml.expval(qml.Z(0))
        >>> bool(abs(dephased() - np.exp(-0.5)) < 0.01)
        True
    """
    name = _call_of("normal")

    def box_muller(centre: Traced, width: Traced, u: Traced, v: Traced) -> Traced:
        width = required(width, apply(">=", width, 0), f"The `sd` of {name} must not be negative.")
        radius = apply("sqrt", apply("*", -2.0, apply("log", u)))
        standard = shared(apply("*", radius, apply("cos", apply("*", 2 * pi, v))))
        return apply("+", centre, apply("*", width, standard))

    def draw(centre: Value, width: Value) -> Value:
        return computed(box_muller, centre, width, _unit(name), _unit(name))

    return _for_each(draw, operand(mean, name), operand(sd, name))


def choice(probabilities: Sequence[Traced], name: str) -> Value:
    """Draw k with the k-th probability. `name` is that of the call, for errors."""
    message = f"A probability of {name} is not between 0 and 1."
    checked = (required(p, apply(">=", p, -_ROUNDING), message) for p in probabilities)
    outcome = Outcome(TracedVar.new("outcome", (0, len(probabilities) - 1)))
    queue_all([Draw(DrawSpec((outcome.var,), tuple(checked), name))], [outcome])
    return Value([outcome])


def _unit(name: str) -> Value:
    """A uniform number strictly between 0 and 1."""
    whole = Outcome(TracedVar.new("outcome", (0, _BASE - 1)))
    digits = [whole.var.element(k) for k in range(_DIGITS)]
    queue_all([Draw(DrawSpec(tuple(digits), (Traced.of(1 / _BASE),) * _BASE, name, True))], [whole])
    number = (total([x * _BASE**k for k, x in enumerate(digits)]) + 0.5) / _BASE**_DIGITS
    return Value([whole], shared(Traced(number, "float"), (0, 1)))


def _call_of(function: str) -> str:
    refuse_capture(f"qw.random.{function}")
    active_recording()
    return f"qw.random.{function} at {user_line()}"


def _for_each(draw: Callable[..., Value], *arguments: Value) -> Value:
    """One draw, or one for each element of the arguments."""
    if not (shape := np.broadcast_shapes(*(x.shape for x in arguments))):
        return draw(*arguments)
    flat: list[np.ndarray] = [np.ravel(np.broadcast_to(x, shape)) for x in arguments]
    return operand(np.reshape(operand(list(map(draw, *flat))), shape))
