"""What a runner of qwhile.qir may return, and what gives a wrong reply away."""

import pickle
import random
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import qirrunner

import pennylane_qwhile as qw

SHOTS = 1000


def attempts(theta, gate=qml.RY):
    @qw.repeat_until
    def toss():
        gate(theta, 0)
        return qml.measure(0, reset=True)

    return qml.expval(toss())


def assert_mean_attempts(found, theta, shots):
    """The attempts are geometric, with the variance (1 - p) / p**2."""
    p = np.sin(theta / 2) ** 2
    assert abs(found - 1 / p) < 4 * np.sqrt((1 - p) / shots) / p


def on(runner, shots=SHOTS, **options):
    device = qml.device("qwhile.qir", runner=runner, **{"seed": 1, **options})
    return qml.QNode(attempts, device, shots=shots)


def as_text(jobs):
    """The QIR Alliance's simulator, from bitcode."""
    for job in jobs:
        output = qirrunner.OutputHandler()
        qirrunner.run_bytes(job.bitcode, None, job.shots, job.seed, output.handle)
        yield output.get_output()


def as_lists(jobs):
    for text in as_text(jobs):
        shots = text.split("START")[1:]
        yield [tuple(map(int, re.findall(r"INT\t(\S+)", shot))) for shot in shots]


def changed(change, runner=as_text):
    return lambda jobs: [change(reply) for reply in runner(jobs)]


class Keeper:
    """Answers every batch with its reply to the first."""

    reply = None

    def __call__(self, jobs):
        self.reply = self.reply or list(as_lists(jobs))
        return self.reply


@pytest.mark.parametrize(
    "arguments, options",
    [
        ((np.pi,), {}),
        ((np.nextafter(0.5, 1),), {}),
        ((0.5, qml.RX), {}),
        ((0.5,), {"iteration_limit": 9000}),
        ((0.5,), {"seed": 2}),
    ],
)
def test_a_kept_reply_serves_only_its_own_job(arguments, options):
    keeper = Keeper()
    first = on(keeper)(0.5)
    assert_mean_attempts(first, 0.5, SHOTS)
    assert on(keeper)(0.5) == first
    with pytest.raises(ValueError, match="checksum fails in 1,000 shot"):
        on(keeper, **options)(*arguments)


def test_a_value_and_a_gradient_from_the_text_of_qirrunner():
    circuit = on(as_text, 4000)
    assert_mean_attempts(circuit(2.0), 2.0, 4000)
    found = qw.estimate_gradient(circuit)(2.0)
    assert abs(found.gradient + np.cos(1) / np.sin(1) ** 3) < 4 * found.standard_error < 0.45


def shuffled(text):
    def within_shot(match):
        lines = match[0].splitlines(keepends=True)
        return "".join(random.Random(match.start()).sample(lines, len(lines)))

    return re.sub(r"(OUTPUT.*\n)+", within_shot, text)


FORMS = {
    "headers": lambda x: "HEADER\tschema_id\tlabeled\nHEADER\tschema_version\t2.1\n" + x,
    "ordered": lambda x: re.sub(r"(OUTPUT\t\w+\t\S+)\t.*", r"\1", x),
    "labels in any order": shuffled,
    "quoted labels": lambda x: re.sub(r"(OUTPUT\t\w+\t\S+\t)(.*)", r'\1"\2"', shuffled(x)),
    "other labels": lambda x: re.sub(r"(OUTPUT\t\w+\t\S+\t)", r"\1USER:", x),
    "no tuple": lambda x: re.sub(r"OUTPUT\tTUPLE.*\n", "", x),
    "CRLF": lambda x: x.replace("\n", "\r\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_schema_gives_the_same_mean(form):
    assert on(changed(FORMS[form]), 100)(1.0) == on(as_lists, 100)(1.0)


BAD_TEXTS = {
    "empty": (lambda x: "", "no shots"),
    "cut off": (lambda x: x[: x.rindex("END")], "last shot has no END"),
    "short": (lambda x: x[: x.rindex("START")], r"99 shot\(s\), not 100"),
    "no end": (lambda x: x.replace("END\t0\n", "", 1), r"before line \d+ has no END"),
    "no start": (lambda x: x.replace("START\n", "", 1), r"at line \d+ has no START"),
    "merged": (lambda x: x.replace("END\t0\nSTART\n", ""), "sequence of 3 integers"),
    "a message": (lambda x: "Job queued", "line 1, 'Job queued', is no record"),
    "other types": (lambda x: x.replace("INT", "DOUBLE"), "DOUBLE.* is no record"),
    "no order": (lambda x: FORMS["ordered"](shuffled(x)), "checksum"),
}


@pytest.mark.parametrize("fault", BAD_TEXTS)
def test_a_bad_text_gives_no_mean(fault):
    change, message = BAD_TEXTS[fault]
    with pytest.raises(ValueError, match=message):
        on(changed(change), 100, lost_shots="drop")(1.0)


def losing_a_quarter(jobs):
    return [[shot if k % 4 else None for k, shot in enumerate(x)] for x in as_lists(jobs)]


def failing_a_quarter(jobs):
    """In the schema, a shot that failed has an exit code, and need have no outputs."""
    for text in as_text(jobs):
        shots = text.split("START")[1:]
        yield "".join("START" + (x if k % 4 else "\nEND\t64\n") for k, x in enumerate(shots))


@pytest.mark.parametrize("runner", [losing_a_quarter, failing_a_quarter])
def test_lost_shots_are_dropped_only_on_request(runner):
    with pytest.raises(ValueError, match="250 of its 1,000 shots were lost.*lost_shots='drop'"):
        on(runner)(1.0)
    device = pickle.loads(pickle.dumps(on(runner, lost_shots="drop").device))
    with pytest.warns(RuntimeWarning, match="250 of its 1,000 shots were lost"):
        assert_mean_attempts(qml.QNode(attempts, device, shots=SHOTS)(1.0), 1.0, 750)


@pytest.mark.parametrize("method", ["eul", "eul-adaptive"])
def test_a_gradient_divides_by_the_shots_that_came_back(method):
    def circuit(theta):
        qml.RY(theta, 0)
        return qml.expval(qml.Z(0))

    device = qml.device("qwhile.qir", runner=losing_a_quarter, lost_shots="drop", seed=1)
    options = {"diff_method": method, "gradient_kwargs": {"distribution": [1], "rule": "shift"}}
    with pytest.warns(RuntimeWarning, match="were lost"):
        found = qw.estimate_gradient(qml.QNode(circuit, device, shots=4000, **options))(1.0)
    assert abs(found.gradient + np.sin(1)) < 4 * found.standard_error < 0.05


def test_dropping_excuses_no_other_fault():
    with pytest.raises(ValueError, match="all of its 10 shot"):
        on(lambda jobs: [[None] * 10], 10, lost_shots="drop")(1.0)
    with pytest.raises(ValueError, match=r"9 shot\(s\), not 10"):
        on(changed(lambda x: x[1:], as_lists), 10, lost_shots="drop")(1.0)
    with pytest.raises(ValueError, match="or None if it was lost"):
        on(changed(lambda x: [{"Error": {}}, *x[1:]], as_lists), 10, lost_shots="drop")(1.0)
    with pytest.raises(ValueError, match="'error' or 'drop', not 'ignore'"):
        on(as_text, lost_shots="ignore")


def test_a_job_is_still_a_tuple_of_three():
    def runner(jobs):
        from qdk import simulation

        return [simulation.run_qir(qir, shots, seed=1, type="cpu") for qir, shots, _ in jobs]

    assert_mean_attempts(on(runner)(1.0), 1.0, SHOTS)


@pytest.mark.parametrize("service", ["azure", "nexus"])
def test_the_manuals_runners_keep_the_contract(service, monkeypatch):
    """Stand-ins take the clients' place. They show nothing about the services themselves."""

    def job(bitcode, shots):
        return SimpleNamespace(bitcode=bitcode, shots=shots, seed=1)

    def submit(bitcode, shots, **formats):
        [reply] = as_lists([job(bitcode, shots)])
        return SimpleNamespace(get_results_shots=lambda timeout_secs: reply)

    def execute(programs, shots, **options):
        return [SimpleNamespace(results=x) for x in as_text(map(job, programs, shots))]

    upload = SimpleNamespace(upload=lambda bitcode, name: bitcode)
    client = SimpleNamespace(qir=upload, execute=execute, HeliosConfig=dict)
    monkeypatch.setitem(sys.modules, "qnexus", client)
    workspace = SimpleNamespace(get_targets=lambda name: SimpleNamespace(submit=submit))
    names = {"qml": qml, "workspace": workspace, "name": "target"}
    manual = (Path(__file__).parents[3] / "docs" / "hardware.md").read_text("utf-8")
    [code] = [x for x in re.findall(r"```py\n(.*?)```", manual, re.S) if f"on_{service}" in x]
    exec(code, names)
    assert_mean_attempts(qml.QNode(attempts, names["dev"], shots=SHOTS)(1.0), 1.0, SHOTS)
