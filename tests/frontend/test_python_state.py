"""A body is recorded once, so Python state that it changes between rounds is never silent."""

import itertools
import random
import time
import warnings
from collections import Counter, deque
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace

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


class Settings:
    angle = 1.0

    @classmethod
    def halve(cls):
        cls.angle /= 2


def in_executed_code():
    names = {"qml": qml}
    exec("class S: t = 1\ndef body(): qml.RX(S.t, 0); S.t /= 2", names)
    twice(names["body"])


def a_class_attribute():
    def body():
        qml.RY(Settings.angle, 0)
        Settings.angle /= 2

    twice(body)


def an_attribute_of_a_function():
    def next_angle():
        next_angle.calls += 1
        return 0.1 * next_angle.calls

    next_angle.calls = 0
    twice(lambda: qml.RX(next_angle(), 0))


@dataclass(slots=True)
class Slotted:
    wire: int = 0


def a_slot():
    target = Slotted()

    def body():
        qml.X(target.wire)
        target.wire += 1

    twice(body)


def a_setting_of_a_gate():
    values = [0, 1]

    def body():
        qml.ctrl(qml.RX(0.3, 2), [0, 1], control_values=values[:])
        values.reverse()

    twice(body)


def a_window_of_outcomes():
    window = deque([0, 0], maxlen=2)
    twice(lambda: window.append(fair()))


def a_large(make):
    table = make(np.ones(200_000))

    def body():
        qml.RX(float(table[0]), 0)
        table[0] += 1

    twice(body)


def deep_inside():
    nest = {"a": [{"b": [{"c": [{"d": [{"angle": 0.1}]}]}]}]}

    def body():
        inner = nest["a"][0]["b"][0]["c"][0]["d"][0]
        qml.RX(inner["angle"], 0)
        inner["angle"] *= 2

    twice(body)


def consuming(source, take):
    return lambda: (lambda items: twice(lambda: qml.RX(take(items), 0)))(source())


def an_array_of_objects():
    angles = np.array([0.1, None])

    def body():
        qml.RX(angles[0], 0)
        angles[0] *= 2

    twice(body)


def a_set():
    seen = set()
    twice(lambda: (qml.RX(0.1 * len(seen), 0), seen.add(len(seen))))


def behind_a_property():
    drawn = [0.1, 0.2, 0.3]

    class Source:
        angle = property(lambda _: drawn.pop())

    source = Source()
    twice(lambda: qml.RX(source.angle, 0))


def an_attribute_of_a_module():
    config = ModuleType("__main__")
    config.angle = 0.1

    def body():
        qml.RX(config.angle, 0)
        config.angle *= 2

    twice(body)


FROZEN = {
    "angles ": an_array_of_objects,
    "seen": a_set,
    "drawn": behind_a_property,
    "config": an_attribute_of_a_module,
    "random   ": consuming(random.SystemRandom, lambda rng: rng.random()),
    "total": a_total,
    "rounds": a_number_read_later,
    "state": an_entry,
    "state ": an_attribute,
    "body": lambda: twice(Schedule().step),
    "angles": an_array,
    "CALLS": a_global,
    "previous": the_previous_outcome,
    "Settings": a_class_attribute,
    "S": in_executed_code,
    "Settings ": lambda: twice(lambda: (qml.RY(Settings.angle, 0), Settings.halve())),
    "next_angle": an_attribute_of_a_function,
    "target": a_slot,
    "values": a_setting_of_a_gate,
    "window": a_window_of_outcomes,
    "table": lambda: a_large(np.array),
    "table ": lambda: a_large(list),
    "nest": deep_inside,
    "time": lambda: twice(lambda: qml.RX(time.perf_counter_ns() * 1.0, 0)),
    "random  ": lambda: twice(lambda: qml.RX(np.random.default_rng().uniform(), 0)),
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


def a_list_that_is_summed():
    outcomes = []
    twice(lambda: outcomes.append(1 - fair()))
    return sum(x for x in outcomes)


def a_change_that_shows_late():
    def body(state):
        state.k += 1
        qml.RX(0.1 * (state.k > 5), 0)

    qw.while_loop(fair)(body)(SimpleNamespace(k=0))


def a_flag():
    ran = False

    def body():
        nonlocal ran
        ran = True

    qw.while_loop(fair)(body)()


def a_log_in_a_string():
    text = ""

    def body():
        nonlocal text
        text += "called "

    twice(body)


def changing(make, change):
    return lambda: (lambda state: twice(lambda: change(state)))(make())


def in_a_branch():
    out = {}
    qw.switch(fair(), {1: lambda: out.update(m=fair())}, lambda: out.update(m=fair()))


def a_number_in_a_branch():
    out = {"angle": 0.1}
    qw.switch(fair(), {1: lambda: out.update(angle=0.5)})


SUSPECT = {
    "outcomes": a_list_that_is_summed,
    "an argument": a_change_that_shows_late,
    "ran": a_flag,
    "text": a_log_in_a_string,
    "state": changing(set, lambda x: x.add(1)),
    "state ": changing(dict, lambda x: x.setdefault("first", fair())),
    "state  ": changing(Counter, lambda x: x.update([len(x)])),
    "state   ": changing(lambda: [0] * 5000, lambda x: x.append(0)),
    "state    ": changing(lambda: iter([0.1, 0.1, 0.5]), lambda x: qml.RX(next(x), 0)),
    "state     ": changing(lambda: (t for t in [1, 1, 2]), lambda x: qml.RX(next(x), 0)),
    "random": lambda: twice(lambda: qml.RX(1.0 * (np.random.uniform() < 1e-12), 0)),
    "out": in_a_branch,
    "out ": a_number_in_a_branch,
}


@pytest.mark.parametrize("name", SUSPECT)
def test_a_change_that_the_second_round_does_not_show_gets_a_warning(name):
    def circuit():
        SUSPECT[name]()
        return qml.expval(qml.Z(0))

    message = rf"at test_python_state.py:\d+.*`{name.strip()}`.*qw.Variable"
    with pytest.warns(UserWarning, match=message) as caught:
        on("exact", circuit)()
    assert caught[0].filename == __file__


def test_a_tensor_that_changes_in_place_gets_a_warning():
    tensor = pytest.importorskip("torch").zeros(2)
    with pytest.warns(UserWarning, match="`tensor`"):
        on("exact", lambda: (twice(lambda: tensor.add_(1)), qml.expval(qml.Z(0)))[1])()


def test_handing_out_outcomes_and_reading_state_are_silent():
    rng, table, holder = np.random.default_rng(0), np.ones(200_000), SimpleNamespace()

    def circuit():
        last, slot, m, branch = {}, [None], None, {}

        def body():
            nonlocal m
            qml.RX(Settings.angle * table[0] * bool(rng) * 0, 0)
            with qml.allocate(1) as work:
                m = toss(np.pi, work[0])
            last["both"], slot[0], holder.n = (m, 2 * m), m + 1, attempts()
            qw.switch(m, {1: lambda: branch.update(m=toss(np.pi))})

        twice(body)
        return qml.expval(m + last["both"][1] + slot[0] + holder.n + branch["m"])

    with warnings.catch_warnings(action="error"):
        assert [on("exact", circuit)() for _ in range(2)] == pytest.approx([8, 8])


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

    with pytest.warns(UserWarning, match="harmless in a log"):
        assert on("exact", circuit)(0.2) == pytest.approx([5, np.cos(0.8)])
        assert (log, calls) == (["called"], 1)
        gradient = qml.grad(lambda t: on("exact", circuit)(t)[1])(qml.numpy.array(0.2))
    assert gradient == pytest.approx(-4 * np.sin(0.8))
