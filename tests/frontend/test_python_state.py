"""A body is recorded once, so Python state that it changes between rounds is refused."""

import itertools
import random
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from catalogue import toss
from every_engine import on

import pennylane_qwhile as qw

CALLS = 0


def fair():
    return toss(np.pi / 2)


def attempts():
    return qw.repeat_until(fair)()


def twice(body):
    count = qw.Counter()
    qw.while_loop(lambda: count < 2)(lambda: (body(), count.increment()))()


def a_total():
    total = 0

    def body():
        nonlocal total
        total = total + attempts()

    twice(body)
    return total


def a_number_read_later():
    rounds = 0

    def body():
        nonlocal rounds
        rounds += 1

    twice(body)
    qml.RX(rounds, 0)


def an_entry():
    state = {"total": 0}
    twice(lambda: state.update(total=state["total"] + fair()))


def an_attribute():
    state = SimpleNamespace(angle=0.1)

    def body():
        qml.RX(state.angle, 0)
        state.angle *= 2

    twice(body)


class Schedule:
    def __init__(self):
        self.k = 0

    def step(self):
        self.k += 1
        qml.RX(self.k, 0)


def an_array():
    angles = np.array([0.1])

    def body():
        qml.RX(float(angles[0]), 0)
        angles[0] += 1

    twice(body)


def a_global():
    def body():
        global CALLS
        CALLS += 1
        qml.RX(CALLS, 0)

    twice(body)


def the_previous_outcome():
    previous = fair()

    @qw.repeat_until
    def body():
        nonlocal previous
        m = fair()
        agree, previous = m == previous, m
        return agree

    body()


def a_list_that_is_summed():
    outcomes = []
    twice(lambda: outcomes.append(fair()))
    return sum(outcomes)


def consuming(source, take):
    return lambda: (lambda items: twice(lambda: qml.RX(take(items), 0)))(source())


FROZEN = {
    "total": a_total,
    "rounds": a_number_read_later,
    "state": an_entry,
    "state ": an_attribute,
    "body": lambda: twice(Schedule().step),
    "angles": an_array,
    "CALLS": a_global,
    "previous": the_previous_outcome,
    "outcomes": a_list_that_is_summed,
    "items": consuming(lambda: [0.1, 0.2, 0.3], list.pop),
    "items ": consuming(lambda: [0.1], list.pop),
    "items  ": consuming(itertools.count, next),
    "items   ": consuming(np.random.default_rng, lambda rng: rng.uniform()),
    "random": lambda: twice(lambda: qml.RX(np.random.uniform(), 0)),
    "random ": lambda: twice(lambda: qml.RX(random.random(), 0)),
}


@pytest.mark.parametrize("name", FROZEN)
def test_frozen_state_is_refused_by_name(name):
    def circuit():
        FROZEN[name]()
        return qml.expval(qml.Z(0))

    culprit = "self" if name == "body" else name.strip()
    with pytest.raises(ValueError, match=rf"at test_python_state.py:\d+.*`{culprit}`.*qw.Variable"):
        on("exact", circuit)()


def test_the_construct_that_works():
    def circuit():
        total = qw.Variable()
        twice(lambda: total.set(total + attempts()))
        return qml.expval(total)

    assert on("exact", circuit)() == pytest.approx(4, abs=1e-11)


def test_harmless_bodies_run_and_leave_the_state_of_one_call():
    log, calls, rng = [], 0, np.random.default_rng(0)

    def circuit(t):
        last, kept, cache, ran, m = {}, [], {}, False, None

        def body():
            nonlocal calls, ran, m
            calls, ran = calls + 1, bool(rng)
            log.append("called")
            qml.RX(cache.setdefault("angle", 2 * t), 0)
            m = toss(np.pi)
            last["n"] = attempts()
            kept.append(m + 1)

        twice(body)
        return qml.expval(m + kept[0] + last["n"]), qml.expval(qml.Z(0))

    assert on("exact", circuit)(0.2) == pytest.approx([5, np.cos(0.8)])
    assert (log, calls) == (["called"], 1)
    gradient = qml.grad(lambda t: on("exact", circuit)(t)[1])(qml.numpy.array(0.2))
    assert gradient == pytest.approx(-4 * np.sin(0.8))
