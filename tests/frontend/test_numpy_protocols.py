"""A measurement value does what NumPy does with its number, or raises one of our refusals."""

import builtins
import copy
import itertools
import math
import operator
import pickle
import warnings

import numpy as np
import pennylane as qml
import pytest
from catalogue import toss
from every_engine import on
from pennylane import numpy as pnp

import pennylane_qwhile as qw

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")

DEVICE = qml.device("qwhile.qubit")
NUMBERS = [
    np.True_,
    np.False_,
    *np.array([-3, 0, 2, 5]),
    *np.array([-2.5, -0.3, 0.0, 0.1, 1.0, 3.5]),
]
PAIRS = [
    *itertools.product([np.True_, np.False_], repeat=2),
    *itertools.product(np.array([-3, 0, 6]), np.array([-2, 0, 3])),
    *itertools.product(np.array([-2.5, 0.0, 1.0]), np.array([-0.7, 0.1, 1.0])),
    *[(np.int64(3), np.float64(1.5)), (np.float64(0.3), np.int64(2)), (np.True_, np.int64(4))],
]
TRIPLES = [tuple(np.array(x)) for x in ([1, 2, 3], [5, 2, 3], [0, 4, 1], [2.5, 0.1, 3.0])]
UFUNCS = sorted({x for x in vars(np).values() if isinstance(x, np.ufunc)}, key=lambda x: x.__name__)
FUNCTIONS = sorted(name for name, x in vars(np).items() if type(x) is type(np.clip))
WRITE_FILES = {"save", "savez", "savez_compressed", "savetxt"}
METHODS = [name for name in dir(np.ndarray) if not name.startswith("_")]


def measured(number):
    """A measurement value of the number's type that is sure to be this number."""
    if isinstance(number, np.bool_):
        return qw.Variable(int(number)) == 1
    return qw.Variable(number.item())


def ours(function, numbers, traced):
    """What the function gives, with measurement values for the numbers at the `traced` places."""
    found = {}

    def circuit():
        operands = [measured(x) if k in traced else x for k, x in enumerate(numbers)]
        result = function(*operands)
        parts = result if isinstance(result, tuple | list) else [result]
        found["arrays"] = arrays = [np.array(x, object) for x in parts]
        values = [
            x for array in arrays for x in array.flat if isinstance(x, qml.ops.MeasurementValue)
        ]
        found["kinds"] = [x.dtype.kind for x in values]
        return [qml.expval(qml.Z(0)), *map(qml.expval, values)]

    means = iter(qml.QNode(circuit, DEVICE)()[1:])
    for array in found["arrays"]:
        for index, x in np.ndenumerate(array):
            array[index] = next(means) if isinstance(x, qml.ops.MeasurementValue) else x
    return found["arrays"], found["kinds"]


def verdict(function, numbers, traced=(0, 1, 2), reference=None, typed=False):
    """ "right" or "refused", or "undefined" where NumPy has no finite answer. All else fails."""
    try:
        # NumPy computes on truth values with few digits.
        expected = (reference or function)(*numbers)
        expected = list(expected) if isinstance(expected, tuple | list) else [expected]
        is_finite = all(np.isfinite(x).all() for x in expected if np.asarray(x).dtype.kind == "f")
    except Exception:
        return "undefined"
    try:
        results, kinds = ours(function, numbers, traced)
    except qw.UnsupportedError as error:
        assert "measurement value" in str(error) or "measurement outcome" in str(error)
        return "refused"
    except (ValueError, ZeroDivisionError) as error:
        assert not is_finite or "by zero" in str(error) or "negative count" in str(error), numbers
        return "undefined"
    assert len(results) == len(expected), numbers
    for result, wanted in zip(results, expected, strict=True):
        wanted = np.asarray(wanted)
        assert result.shape == wanted.shape, numbers
        if wanted.dtype.kind in "biufc":
            tolerance = (
                1e-3 if wanted.dtype == np.float16 else 1e-7 if wanted.itemsize < 8 else 1e-12
            )
            np.testing.assert_allclose(
                result.astype(complex), wanted, tolerance, 1e-15, err_msg=f"{numbers}"
            )
        else:
            assert np.all(result == wanted), numbers
    if typed and not any(isinstance(x, np.bool_) for x in numbers):
        assert kinds == [np.asarray(x).dtype.kind for x in expected], numbers
    return "right"


REFUSED_UFUNCS = "bitwise_count copysign frexp gcd lcm nextafter signbit spacing"


@pytest.mark.parametrize("ufunc", UFUNCS, ids=lambda x: x.__name__)
def test_every_ufunc(ufunc):
    cases = [(x,) for x in NUMBERS] if ufunc.nin == 1 else PAIRS
    verdicts = {verdict(ufunc, x, typed=True) for x in cases}
    if ufunc.nin == 2:
        verdicts |= {verdict(ufunc, x, [k % 2], typed=True) for k, x in enumerate(cases)}
    if ufunc.__name__ in REFUSED_UFUNCS.split() or ufunc.signature or ufunc is np.isnat:
        assert "right" not in verdicts
        with pytest.raises(qw.UnsupportedError, match=f"np.{ufunc.__name__} does not take"):
            ufunc(*[qw.Counter()] * ufunc.nin)
    else:
        assert "right" in verdicts and ("refused" not in verdicts or ufunc is np.reciprocal)


CASES = [
    (np.True_,),
    (np.int64(-3),),
    (np.float64(2.5),),
    (np.float64(0.0),),
    *PAIRS[1::4],
    *TRIPLES,
]
USUAL = """
    all allclose any around array_equal clip copy cumsum dot fix imag isclose max mean min ndim
    ones_like prod ravel real reshape round shape sinc size squeeze sum where zeros_like"""


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - WRITE_FILES))
def test_every_array_function(name):
    function = getattr(np, name)
    # With the first operand alone a measurement value, NumPy is sure to ask us.
    verdicts = {verdict(function, x, [0]) for x in CASES if name != "empty_like"}
    if name in USUAL.split():
        verdicts |= {verdict(lambda x: function(x, ()), x) for x in CASES if name == "reshape"}
        assert "right" in verdicts
    elif not verdicts - {"undefined"}:
        for args in ([qw.Counter()], [[qw.Counter()] * 2], [qw.Counter()] * 2, [qw.Counter()] * 3):
            try:
                result = function(*args)
            except Exception:
                continue
            assert "MeasurementValue" in repr(result) or name in (
                "require",
                "empty_like",
                "lexsort",
            ), args


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: np.stack([a, b]),
        lambda a, b: np.hstack([a, b, 2]) @ np.array([1.5, 2, -1]),
        lambda a, b: np.concatenate([np.atleast_1d(a), [b]]),
        lambda a, b: np.sum([a, b, a]),
        lambda a, b: np.mean([a, b]),
        lambda a, b: np.prod([a, b]),
        lambda a, b: np.dot([0.5, 2], [a, b]),
        lambda a, b: np.exp(np.array([a, b])),
        lambda a, b: np.polyval([1, -2, b], a),
        lambda a, b: np.select([a > b, a < b], [a, 2 * b], -1),
        lambda a, b: np.where(b != 0, 7 // b, a),
        lambda a, b: np.clip(a, None, b),
        lambda a, b: np.clip(a, min=b),
        lambda a, b: np.clip(1.5, a, b),
        lambda a, b: np.round(a / 8 + b, 2),
        lambda a, b: np.round(25 * a + b, -1),
        lambda a, b: np.isclose(a, b, rtol=0.5, atol=1),
        lambda a, b: a[()] + b[...] + a[None][0],
        lambda a, b: (a / 2).astype(int) + (b * 1.5).astype(np.int8) + a.astype(bool),
        lambda a, b: np.astype(a / 2, np.int32),
        lambda a, b: np.bitwise_and(a.astype(int), 6) + np.bitwise_and(5, b.astype(int)),
        lambda a, b: pnp.exp(a / 4) + pnp.minimum(pnp.array(1.0), b) + pnp.array(2.0) * a,
    ],
)
def test_usual_calls_with_several_operands(function):
    assert {verdict(function, x) for x in PAIRS[4:22]} == {"right"}


@pytest.mark.parametrize("name", METHODS)
def test_every_attribute_and_method_of_an_array(name):
    def read(x, *args):
        attribute = getattr(x, name)
        return attribute(*args) if callable(attribute) else attribute

    if name in ("dump", "tofile"):
        with pytest.raises(qw.UnsupportedError, match=name):
            getattr(qw.Counter(), name)
        return
    calls = [read, lambda x: read(x, 0), lambda x: read(x, 1), lambda x: read(x, 0, 2)]
    calls += [lambda x, kind=kind: read(x, kind) for kind in (int, bool, float, "float32")]
    verdicts = {
        verdict(call, [x], reference=lambda x, call=call: call(np.array(x)))
        for call in calls
        for x in (np.int64(-3), np.float64(2.5), np.float64(-1.5))
    }
    if name in "astype clip conj copy dtype imag item real round shape sum T".split():  # noqa: SIM905
        assert "right" in verdicts
    elif "right" not in verdicts and not hasattr(qw.Counter(), name):
        with pytest.raises(qw.UnsupportedError, match=f"`{name}` does not take"):
            getattr(qw.Counter(), name)


QML_MATH = """
    allclose allequal cast cast_like concatenate conj convert_like detach dot is_abstract iscomplex
    kron mean ndim ones_like round shape size stack sum toarray unwrap where zeros_like"""


@pytest.mark.parametrize(
    "name", sorted({*(x.__name__ for x in UFUNCS), *USUAL.split(), *QML_MATH.split()})
)
def test_qml_math(name):
    function = getattr(qml.math, name)
    if name in ("stack", "concatenate"):
        cases, function = PAIRS[4::5], lambda *x, f=function: f([qml.math.atleast_1d(y) for y in x])
    elif name == "cast":
        cases, function = CASES[:4], lambda x: qml.math.cast(x, int)
    else:
        nin = getattr(getattr(np, name, None), "nin", None)  # further operands would be outputs
        cases = [x for x in CASES if nin in (None, len(x))]
    verdicts = {verdict(function, x, [0]) for x in cases}
    assert "right" in verdicts or name not in ("cast", "clip", "tanh", "log2", "where", "stack")


@pytest.mark.parametrize(
    "function",
    [
        *(getattr(operator, x) for x in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")),
        *(getattr(operator, x) for x in ("lt", "le", "eq", "ne", "gt", "ge", "lshift", "rshift")),
        divmod,
    ],
    ids=lambda x: x.__name__,
)
def test_operators_are_pythons_whichever_side_is_measured(function):
    def pythons(a, b):
        result = function(a.item(), b.item())
        return np.nan if isinstance(result, complex) else result

    cases = itertools.product(PAIRS, ([0], [1], [0, 1]))
    assert {verdict(function, x, traced, pythons) for x, traced in cases} <= {"right", "undefined"}


@pytest.mark.parametrize(
    "function",
    [
        abs,
        round,
        operator.neg,
        operator.pos,
        math.floor,
        math.ceil,
        math.trunc,
        lambda x: round(x, 1),
    ]
    + [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), lambda x: sum([x, x, 1])],
)
def test_pythons_functions_of_one_number(function):
    assert {verdict(function, [x], reference=lambda x: function(x.item())) for x in NUMBERS} == {
        "right"
    }


@pytest.mark.parametrize(
    "function",
    [bool, int, float, complex, range, math.sin]
    + [lambda x: builtins.max(x, 2), lambda x: x in {1, 2}, lambda x: x in [1, 2]]
    + [lambda x: {1: 5}.get(x, 0), lambda x: [1, 2][x]]
    + [lambda x: x + 1j, lambda x: np.add(x, 1, out=np.zeros(()))]
    + [lambda x: np.add.reduce(x), lambda x: x @ x, lambda x: np.exp(1j * x)],
)
def test_what_needs_a_number_is_refused(function):
    with pytest.raises(qw.UnsupportedError):
        function(qw.Counter())


@pytest.mark.parametrize("function", [np.float64, np.int64, lambda x: np.array([x], float)])
def test_numpy_gives_our_refusal_as_the_cause_of_its_own(function):
    with pytest.raises((ValueError, TypeError)) as caught:
        function(qw.Counter())
    assert isinstance(caught.value.__cause__ or caught.value, qw.UnsupportedError)


def attempts():
    return qw.repeat_until(toss)(np.pi / 2)


@pytest.mark.parametrize(
    "function, mean, way_out",
    [
        (lambda n: n & 1, 1, "bitwise_and"),
        (lambda n: np.int64(1) & n, 1, "bitwise_and"),
        (lambda n: (n == 1) | (n - 1), 1, "bitwise_or"),
        (lambda n: n ^ 1, 0, "bitwise_xor"),
        (lambda n: ~n, 0, "invert"),
        (lambda n: (toss(np.pi) + toss(np.pi)) & toss(np.pi), 1, "bitwise_and"),
        (lambda n: qw.Variable(0.5) & 1, 1, "bitwise_and"),
    ],
)
def test_logical_operators_warn_of_an_operand_that_is_no_bit(function, mean, way_out):
    with pytest.warns(UserWarning, match=f"other than 0 or 1.*np.{way_out}") as caught:
        assert on("exact", lambda: qml.expval(function(attempts())))() == pytest.approx(mean)
    assert caught[0].filename == __file__


def test_a_later_assignment_can_make_an_operand_no_bit():
    def circuit(value):
        flag = qw.Variable(1)
        return qml.expval(qw.while_loop(lambda: flag & toss(1.0))(flag.set)(value))

    with pytest.warns(UserWarning, match="other than 0 or 1"):
        on("exact", circuit)(2)
    with warnings.catch_warnings(action="error"):
        on("exact", circuit)(0)


@pytest.mark.filterwarnings("error")
def test_logic_on_bits_and_the_second_branch_of_cond_are_silent():
    def circuit():
        n, m = attempts(), toss(np.pi)
        qml.cond(n - 1, qml.X, qml.Z)(0)
        return qml.expval(((n > 1) & m | ~(n % 2)) ^ True), qml.expval(np.bitwise_and(n, 1))

    assert on("exact", circuit)() == pytest.approx([0.5, 2 / 3])


def test_pennylanes_own_cast_does_not_round_an_outcome():
    assert on("exact", lambda: qml.expval(3 * (toss(np.pi) / 2)))() == pytest.approx(1.5)


def test_a_table_on_plain_outcomes_runs_on_pennylanes_own_device():
    def circuit():
        qml.RY(1.0, 0)
        return qml.expval(qw.lookup([1, 5], qml.measure(0)))

    expected = 1 + 4 * np.sin(0.5) ** 2
    assert qml.QNode(circuit, qml.device("default.qubit"))() == pytest.approx(expected)


LEFT = [
    lambda t, n: t * n + (t - n) / 3 + t / n + t**n,
    lambda t, n: qml.math.minimum(t, n) + qml.math.arctan2(t, n) * qml.math.tanh(t * n),
    lambda t, n: qml.math.where(n > 1, t * t, 0.3) * n,
]


# The functions of JAX and Torch take only their own arrays.
@pytest.mark.parametrize(
    "function, framework", [*((f, "autograd") for f in LEFT), (LEFT[0], "jax"), (LEFT[0], "torch")]
)
def test_a_trainable_number_on_the_left_keeps_its_gradient(function, framework):
    node = on("exact", lambda t: qml.expval(function(t, np.minimum(attempts(), 2))))

    def mean(t):
        return (function(t, 1) + function(t, 2)) / 2

    if framework == "autograd":
        assert node(pnp.array(1.3)) == pytest.approx(mean(1.3))
        gradient = qml.grad(node)(pnp.array(1.3))
    elif framework == "jax":
        jax = pytest.importorskip("jax")
        jax.config.update("jax_enable_x64", True)
        gradient = jax.grad(node)(1.3)
    else:
        torch = pytest.importorskip("torch")
        node(t := torch.tensor(1.3, dtype=torch.float64, requires_grad=True)).backward()
        gradient = t.grad
    assert float(gradient) == pytest.approx((mean(1.30001) - mean(1.29999)) / 2e-5)


def test_a_trainable_threshold_on_the_left_is_refused():
    with pytest.raises(qw.UnsupportedError, match="reaches a condition"):
        qml.grad(on("exact", lambda t: qml.expval(t > attempts())))(pnp.array(1.5))


@pytest.mark.parametrize("use", [lambda x: x[0] * x[1], lambda x: x.sum()])
def test_an_array_of_autograds_with_a_measurement_value_is_refused(use):
    def circuit(t):
        qml.RX(use(pnp.stack([t, attempts()])), 0)
        return qml.expval(qml.Z(0))

    with pytest.raises(qw.UnsupportedError, match="lose.* gradient"):
        qml.grad(on("exact", circuit))(pnp.array(1.5))
