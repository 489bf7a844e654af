"""Under `qw.autograph` a function gives what Python gives, on every branch."""

import itertools
import math
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from plain_python import RandomSource, by_python, decaying, defined, exactly

import pennylane_qwhile as qw

CASES = [decaying]
case = CASES.append


def toss(angle):
    qml.RY(angle, 2)
    return qml.measure(2, reset=True)


@case
def a_break_with_names_that_only_the_loop_sets(t):
    rounds = 0
    while True:
        rounds += 1
        last, doubled = toss(0.5), 2 * rounds
        if last or toss(t):
            break
        if rounds == 4:
            break
    return qml.expval(last + doubled)


@case
def a_loop_that_an_outcome_ends_only_later(t):
    k = 0
    while k < 2 or toss(t) == 0:
        k += 1
        qml.RX(t, 0)
    return qml.expval(k), qml.expval(qml.Z(0))


@case
def truth_values_as_indices_and_arrays_as_conditions(t):
    x: float
    x = [2.0, 5.0][toss(t) == 1] + np.arange(6.0).reshape(2, 3)[..., toss(t)].sum()
    if np.array([1]) * toss(t):
        x += 10
    return qml.expval(x + any([toss(t), True]) + isinstance("text", int))


@case
def a_name_that_a_branch_changes_and_puts_back(t):
    x = old = toss(t) + 1
    while toss(1.0) and x < 3:
        if toss(t):
            old = x
            while x < 4 and toss(t):
                x += 1
            x = old
        x += 1
    return qml.expval(x)


@case
def a_test_that_assigns(t):
    total = 0
    while (m := toss(t) + toss(2.8)) < 2:
        total += m
        if total > 1 or m == 0:
            break
    return qml.expval(total + 10 * m)


@case
def an_integer_that_turns_real_and_one_that_stays_an_index(t):
    x, y, k = 0, 0, False
    while k < 3 and toss(t):
        y, x = x, x + 0.25
        k += 1
    return qml.expval(y + [1, 5, 7, 20][k])


@case
def wires_from_a_range_that_an_outcome_ends(t):
    for wire in range(2):
        qml.RX(t, wire)
        if toss(t):
            break
    else:
        wire = 7
    return qml.expval(wire), qml.expval(qml.Z(1))


@case
def a_long_range_and_a_count(t):
    for first in range(5, 10**6, 2):  # noqa: B007
        if toss(t):
            break
    for second in itertools.count(10, -3):  # noqa: B007
        if toss(2.8):
            break
    return qml.expval(first + second)


@case
def a_range_of_a_measured_length(t):
    total = 0
    for k in range(toss(t), 2 + toss(t) + toss(1.0)):
        total += k * k
        qml.RX(t, 0)
    return qml.expval(total), qml.expval(qml.Z(0))


@case
def items_that_an_outcome_ends(t):
    for k, (angle, wire) in enumerate(zip([t, 0.3, 2 * t], [0, 1, 0], strict=True)):  # noqa: B007
        if toss(1.0):
            continue
        qml.RY(angle, wire)
        if qml.measure(wire):
            break
    return qml.expval(k), qml.expval(qml.Z(0))


def first_heads(angles, *, otherwise=(-1, 0.0)):
    for k in range(len(angles)):
        if toss(angles[k]):
            return k, angles[k]
    return otherwise


def until_heads(t):
    n = 0
    while True:
        n += 1
        if toss(t):
            return n


@case
def helpers_that_return_early(t):
    k, angle = first_heads([0.5, t, 1.0])
    return qml.expval(k + angle + partial(until_heads, t)())


def countdown(n, t):
    return 0 if n == 0 else (countdown(n - 1, t) + 1 if toss(t) else 0)


@case
def recursion_lambdas_and_closures(t):
    x, hits = 1, 0
    read, either = lambda: x, lambda a, b: a or b

    def hit():
        nonlocal hits
        if toss(t):
            hits += 1

    hit()
    if either(countdown(3, t) == 2, toss(0.4)):
        x = 5
    hit()
    return qml.expval(read() + hits)


@case
def short_circuits_measure_only_where_python_does(t):
    qml.RY(t, 0)
    qml.RY(t, 1)
    a = toss(1.0) and qml.measure(0)
    b = 0 < toss(t) + a < qml.measure(1) + 2
    qml.RY(-t, 0)
    qml.RY(-t, 1)
    return qml.expval(qml.Z(0)), qml.expval(qml.Z(1)), qml.expval(a + 2 * b)


@case
def a_guard_before_a_division(t):
    n = toss(t) + toss(t)
    return qml.expval((6 // n if n else -1) + (n > 0 and [4, 9][n - 1] > 5))


@case
def arrays_lists_and_dicts_in_place(t):
    counts, pair, named, k = np.zeros(3, int), [0, 0.5], {"hits": 0, "label": "x"}, 0
    while k < 3 and toss(t):
        m = toss(1.0)
        counts[k] = 1.7 * m + 1
        counts[m] += 2
        counts *= 2
        k += 1
        pair[m] += 0.25
        if m:
            named["hits"] += 1
    return qml.expval(counts @ np.array([1, 10, 100]) + pair[0] - pair[1] + named["hits"])


@case
def a_trainable_number_in_place(t):
    row = np.zeros(2)
    if toss(1.0):
        row[0] = t
        row[1] += t * t
    return qml.expval(row.sum())


@case
def builtins_and_math(t):
    bits = [toss(t) for _ in range(3)]
    n = sum(bits)
    x = math.sqrt(n) + int(n / 2) + float(max(bits)) + min(n, 2) + abs(1 - n) + round(n / 3)
    flags = any(bits), all(b == 0 for b in bits), 1 in bits, n not in (1, 2), (n > 1) is True
    return qml.expval(x + sum(2**k * bool(y) for k, y in enumerate(flags)) + isinstance(n, int))


@case
def bits_types_and_negative_indices(t):
    n = 0
    while n < 3 and toss(t):
        n += 1
    m = toss(t)
    return qml.expval((n & 2) + (n | m) + (m ^ 3) + [3, 4, 7][m - n] + (type(n) is int))


@case
def a_syndrome_until_two_agree(t):
    last, rounds = [toss(t), toss(2.9)], 1
    while (now := [toss(t), toss(2.9)]) != last and rounds < 3:
        last, rounds = now, rounds + 1
    is_listed = (now[0], now[1]) in [(0, 1), (1, 0), None]
    return qml.expval(rounds + 10 * is_listed + np.all(np.array(now) == 1) + (rounds == "two"))


@case
def the_rest_of_python_around_a_loop(t):
    import operator as op

    try:
        limit: int = int("three")
    except ValueError as error:
        limit = len(error.args) + 2
    match limit:
        case 3 as found:
            step = found - 2
        case _:
            step = 0
    k = 0
    while k < limit and toss(t):
        k = op.add(k, step)
    del step
    return qml.expval(k)


@pytest.mark.parametrize("function", CASES, ids=lambda x: x.__name__)
def test_the_value_and_the_derivative_are_pythons(function):
    np.testing.assert_allclose(exactly(function)(2.2), by_python(function, 2.2), atol=1e-8)
    slope = (by_python(function, 2.2001) - by_python(function, 2.1999)) / 0.0002
    found = qw.estimate_gradient(exactly(function))(2.2)
    np.testing.assert_allclose(found.gradient, slope, atol=1e-5)


def generated(seeds, most_runs):
    """Functions of few enough branches, each with Python's results."""
    for seed in seeds:
        function = defined(RandomSource(seed).text, qml=qml, np=np).circuit
        if (expected := by_python(function, 0.7, most_runs=most_runs)) is not None:
            yield function, expected


def test_generated_functions():
    found = list(generated(range(90), most_runs=150))
    assert len(found) > 40
    for function, expected in found:
        np.testing.assert_allclose(exactly(function)(0.7), expected, atol=1e-9)


def test_their_derivatives():
    for function, _ in generated(range(100, 125), most_runs=60):
        slope = (by_python(function, 0.70001) - by_python(function, 0.69999)) / 0.00002
        found = qw.estimate_gradient(exactly(function))(0.7)
        np.testing.assert_allclose(found.gradient, slope, atol=1e-6)


@pytest.mark.parametrize("device", ["qwhile.qubit", "qwhile.qsharp"])
def test_their_shots(device):
    for function, expected in generated(range(200, 212), most_runs=60):
        results = qml.QNode(qw.autograph(function), qml.device(device, seed=1), shots=2000)(0.7)
        spread = qml.QNode(
            lambda f=function: [qml.var(x.obs or x.mv) for x in taken_off(qw.autograph(f)(0.7))],
            qml.device("qwhile.qubit"),
        )()
        bound = 4.5 * np.sqrt(np.abs(spread) / 2000) + 1e-6
        np.testing.assert_array_less(abs(np.array(results) - expected), bound)


def taken_off(results):
    for x in results:
        qml.QueuingManager.remove(x)
    return results


def test_what_no_outcome_decides_stays_python():
    log = []

    def circuit(n):
        results, wire = [], 0
        while wire < n:
            log.append(wire)
            if wire % 2 and f"{wire}" != "3":
                qml.X(wire)
            wire += 1
        items = iter(range(n))
        for wire in items:
            results.append(qml.expval(qml.Z(wire)))
            if wire == 3:
                break
        log.extend(items)
        return results

    assert qml.QNode(qw.autograph(circuit), qml.device("default.qubit"))(5) == [1, -1, 1, 1]
    assert log == [0, 1, 2, 3, 4, 4]


def test_methods_and_callable_objects():
    class Coin:
        def rounds(self):
            n = 1
            while not toss(self.angle):
                n += 1
            return n

    class Twice(Coin):
        angle = np.pi / 2

        def __call__(self):
            if self.angle > 0:
                return 2 * super().rounds()
            return 0

    assert exactly(lambda: qml.expval(Twice()()))() == pytest.approx(4)


def test_it_mixes_with_the_other_constructs():
    def circuit(t):
        total = qw.Variable(0)

        @qw.repeat_until
        def attempt():
            if toss(t):
                total.set(total + 1)
            return toss(np.pi / 2)

        rounds, extra = attempt(), 0
        while qw.random.bernoulli(0.2):
            extra += 1
        return qml.expval(total + rounds + extra)

    assert exactly(circuit)(1.0) == pytest.approx(2 * np.sin(0.5) ** 2 + 2 + 0.25)


def test_a_loops_gates_stand_in_the_program_once_and_a_count_is_a_count():
    def circuit(t):
        attempts = heads = 0
        while True:
            attempts += 1
            if toss(1.0):
                heads += 1
            if toss(t):
                break
        return qml.expval(attempts + heads)

    drawing = qw.draw(exactly(circuit))(0.5)
    assert drawing.count("RY(0.5)") == 1 and drawing.count("+= 1") == 2
    # 40,000 rounds on average, which only the counts' moments can follow.
    assert exactly(circuit)(0.01) == pytest.approx((1 + np.sin(0.5) ** 2) / np.sin(0.005) ** 2)


def test_a_range_bounds_its_index():
    def circuit():
        for k in range(3):  # noqa: B007
            if toss(np.pi / 2):
                break
        return qml.probs(op=k)

    np.testing.assert_allclose(exactly(circuit)()[:3], [0.5, 0.25, 0.25])


def test_an_assignment_expression_sets_a_global_name():
    text = "def circuit():\n    global n\n    return qml.expval(toss(n := 1.0))\n"
    function = defined(text, qml=qml, toss=toss).circuit
    assert exactly(function)() == pytest.approx(np.sin(0.5) ** 2)
    assert function.__globals__["n"] == 1.0
