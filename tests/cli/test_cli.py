"""The command `qwhile`."""

import csv
import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from file_helpers import DEMOS, Oracle, qasm

from pennylane_qwhile.cli import main

LOOP = "qubit: q, r\npara: t\ncount: n\nRy(1)[r];\nwhile M[q] = 0 do Ry(t)[q]; n++ od\n"
SEARCH = str(DEMOS / "amplitude_amplification.qprog")
DERIVATIVE = -np.cos(1.0) / np.sin(1.0) ** 3  # of the mean of n, 1 / sin(t/2)**2, at t = 2


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("loop.qprog").write_text(LOOP)


@pytest.fixture
def qwhile(capsys):
    def run(*words, status=0):
        assert main(words) == status
        out, err = capsys.readouterr()
        return err if status == 1 else json.loads(out) if "--json" in words else out

    return run


def python(code, *words):
    command = [sys.executable, "-c", code, *words]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_and_version_import_nothing_slow():
    code = """if True:
        import sys
        from pennylane_qwhile.cli import main
        for words in (["--version"], ["--help"], ["train", "--help"]):
            try:
                main(words)
            except SystemExit as stop:
                assert stop.code == 0
        assert not {"pennylane", "numpy", "qdk"} & set(sys.modules)"""
    out = python(code)
    assert out.startswith(f"qwhile {version('pennylane-qwhile')}\n") and "--stepsize" in out


def test_run_prints_each_variable_by_default(qwhile):
    assert qwhile("run", "loop.qprog", "t=pi/3") == "n = 4\n"


@pytest.mark.parametrize(
    ("objective", "mean"),
    [
        ("(n - 1) / 2", 0.5),
        ("n == 1", 0.5),
        ("n[0]", 2 / 3),
        ("Z[r] + 2*X(r) - 1", np.cos(1) + 2 * np.sin(1) - 1),
        ("n * Z[q] @ X[r]", -2 * np.sin(1)),
        ("M[r] * M[r] + Y[r]", np.sin(0.5) ** 2),
    ],
)
def test_objectives(qwhile, objective, mean):
    result = qwhile("run", "loop.qprog", "--objective", objective, "--json", "t=pi/2")
    assert result == {
        "mean": {objective: pytest.approx(mean)},
        "standard_error": None,
        "shots": None,
    }


@pytest.mark.parametrize("device", ["qubit", "qwhile.qsharp"])
def test_run_with_shots_is_repeatable_and_has_the_right_error(qwhile, device):
    words = ["run", "loop.qprog", "t=pi/2", "-O", "n", "-O", "Z[r] + X[r]", "--json"]
    words += ["--shots", "4e3", "--seed", "5", "--device", device]
    result = qwhile(*words)
    assert result == qwhile(*words)
    for name, mean, variance in [("n", 2, 2), ("Z[r] + X[r]", np.cos(1) + np.sin(1), 1)]:
        error = (variance / 4000) ** 0.5
        assert result["standard_error"][name] == pytest.approx(error, rel=0.15)
        assert result["mean"][name] == pytest.approx(mean, abs=4 * error)


def test_grad_without_shots(qwhile):
    result = qwhile("grad", SEARCH, "theta=3.3568", "-O", "rounds/40", "--json")
    assert result["gradient"] == {"theta": pytest.approx(0.0380671252, abs=1e-9)}
    assert qwhile("grad", "loop.qprog", "t=pi/2") == "d(n)/d(t) = -2\n"


@pytest.mark.parametrize("method", ["eul", "best"])
def test_grad_with_shots(qwhile, method):
    words = ["--shots", "200000", "--seed", "1", "--method", method, "--json"]
    result = qwhile("grad", "loop.qprog", "t=2", *words)
    assert (
        abs(result["gradient"]["t"] - DERIVATIVE)
        < 4 * result["standard_error"]["t"]
        < -DERIVATIVE / 2
    )


def test_a_baseline_keeps_the_gradient_and_takes_out_the_noise_of_an_offset(qwhile):
    words = [
        "grad",
        "loop.qprog",
        "t=2",
        "--shots",
        "2e5",
        "--seed",
        "1",
        "--method",
        "eul",
        "--json",
    ]
    plain = qwhile(*words, "-O", "n")
    centred = qwhile(*words, "-O", "n + 100", "--baseline", "100")
    assert centred["gradient"] == pytest.approx(plain["gradient"])
    assert centred["standard_error"] == pytest.approx(plain["standard_error"])
    assert (
        qwhile(*words, "-O", "n + 100")["standard_error"]["t"] > 10 * plain["standard_error"]["t"]
    )


def test_a_loop_that_does_not_end(qwhile, capsys):
    error = qwhile("run", "loop.qprog", "t=0", "--shots", "2", "--iteration-limit", "9", status=1)
    assert "loop.qprog:5" in error and "9 rounds" in error


def read_log(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_train_finds_the_best_angle_of_the_search(qwhile):
    pytest.importorskip("matplotlib")
    words = ["-O", "rounds/10", "--log", "log.csv", "--plot", "curve.PNG", "--json"]
    result = qwhile("train", SEARCH, "theta=3.3568", "--steps", "80", *words)
    assert result["parameters"]["theta"] == pytest.approx(2.90396, abs=0.02)
    assert result["mean"] == pytest.approx(0.645106, abs=1e-4)
    head, first, *_, last = read_log("log.csv")
    assert head == ["step", "objective", "standard error", "theta"]
    assert (first[0], first[3], float(first[1])) == ("0", "3.3568", pytest.approx(0.6812, abs=1e-4))
    assert last == ["80", str(result["mean"]), "", str(result["parameters"]["theta"])]
    assert Path("curve.PNG").read_bytes().startswith(b"\x89PNG")


def test_train_with_shots_maximizes_and_keeps_a_fixed_parameter(qwhile):
    Path("two.qprog").write_text("qubit: q para: step, θ Ry(step)[q]; Ry(θ)[q]", encoding="utf-8")
    words = ["--fix", "step", "--maximize", "-O", "X[q]", "--shots", "2000", "--seed", "1"]
    words += ["--steps", "40", "--log", "log.csv", "--json"]
    result = qwhile("train", "two.qprog", "step=1", "θ=0", *words)
    assert result["parameters"] == {"step": 1, "θ": pytest.approx(np.pi / 2 - 1, abs=0.15)}
    assert read_log("log.csv")[0][3:] == ["step (parameter)", "θ"]


def test_a_smoothed_gradient_is_a_central_difference(qwhile):
    words = ["--shots", "50000", "--seed", "1", "--method", "smoothed", "--width", "0.5", "--json"]
    result = qwhile("grad", "loop.qprog", "t=2", *words)
    expected = np.sin(1.25) ** -2 - np.sin(0.75) ** -2
    assert abs(result["gradient"]["t"] - expected) < 4 * result["standard_error"]["t"] < 0.1


def test_train_pays_only_for_the_values_that_it_is_asked_for(qwhile, monkeypatch):
    from pennylane_qwhile.devices.simulation import Simulation

    sample, shots = Simulation.sample, []

    def billed(self, jobs):
        shots.extend(job.shots for job in jobs)
        return sample(self, jobs)

    monkeypatch.setattr(Simulation, "sample", billed)
    words = ["--method", "smoothed", "--shots", "50", "--seed", "1", "--steps", "25", "--json"]
    words += ["--value-every", "10", "--log", "log.csv", "--plot", "curve.png"]
    result = qwhile("train", "loop.qprog", "t=2", *words)
    assert result["parameters"]["t"] == pytest.approx(np.pi, abs=0.4) and result["mean"] < 1.2
    assert [row[0] for row in read_log("log.csv")[1:] if row[1]] == ["0", "10", "20", "25"]
    assert shots == [50] * (25 + 4)


def test_an_interrupt_loses_no_step(qwhile, monkeypatch):
    from pennylane_qwhile.cli.circuits import Circuits

    gradient, on_disk = Circuits.gradient, []

    def interrupted(*args):
        on_disk.append(len(read_log("log.csv")))
        if len(on_disk) == 3:
            raise KeyboardInterrupt
        return gradient(*args)

    monkeypatch.setattr(Circuits, "gradient", interrupted)
    result = qwhile("train", "loop.qprog", "t=2", "--log", "log.csv", "--json", status=130)
    assert on_disk == [2, 3, 4] and result["steps"] == 2
    assert float(read_log("log.csv")[-1][-1]) == result["parameters"]["t"] > 2


BARE_QDK = """if True:
    import json, sys
    sys.modules["pennylane_qwhile"] = sys.modules["pennylane"] = None  # so importing them fails
    import qdk
    results = []
    for path, call in json.loads(sys.argv[1]):
        context = qdk.Context()
        context.eval(open(path, encoding="utf-8").read())
        results.append(context.run("Gradient." + call, 20, seed=1))
    print(json.dumps(results))"""


def test_compiled_qsharp_gives_value_and_gradient_on_a_bare_qdk(qwhile):
    Path("names.qprog").write_text(
        """qubit: use, operation para: let, Int count: set, other
        X[operation]; other++;
        while M[use] = 0 and set < Int do Ry(-let)[use]; set++ od"""
    )
    qwhile("compile", "names.qprog", "-p", "1")
    qwhile("compile", "names.qprog", "-m", "phaseshift", "-o", "shift.qs", "-n", 'a"b', "-d", "1")
    arguments = "[1.2, 2.0], [5.0, 7.0, 0.0, 1.0])"  # 1 where both qubits end as 1
    calls = [
        ("Operation.qs", f"sample_qprog(200, {arguments}"),
        ("Operation.qs", f"sample2_qprog(200, {arguments}"),
        ("Operation.qs", f"gradient_qprog(4000, {arguments}"),
        ("shift.qs", f"gradient_a_b(1000, {arguments}"),
    ]
    p = np.sin(0.6) ** 2  # the probability that a round ends the loop
    derivative = (3 - 4 * p) * np.sin(1.2) / 2
    expected = [p + 2 * p * (1 - p), p + 4 * p * (1 - p), derivative, derivative]
    for batches, value in zip(
        json.loads(python(BARE_QDK, json.dumps(calls))), expected, strict=True
    ):
        first, *others = np.reshape(batches, (20, -1)).T
        error = first.std(ddof=1) / 20**0.5
        assert abs(first.mean() - value) < 4 * error < value / 2
        assert not np.any(others)


def test_compile_to_openqasm(qwhile):
    pytest.importorskip("openqasm3")
    qwhile("compile", "loop.qprog", "-o", "loop.QASM")
    assert Oracle(qasm(Path("loop.QASM").read_text()), [np.pi / 2]).mean("n") == pytest.approx(2)
    text = qwhile("compile", "loop.qprog", "t=2", "--to", "qasm", "--differentiate", "t", "-o", "-")
    probabilities = Oracle(qasm(text)).distribution("n", "weight")
    assert sum(n * weight * p for (n, weight), p in probabilities.items()) == pytest.approx(
        DERIVATIVE
    )


def test_an_openqasm_register_is_no_count_unless_it_is_named(qwhile):
    pytest.importorskip("openqasm3")
    Path("bits.qasm").write_text("qubit[2] q; bit[2] c; int n; x q[1]; c = measure q;")
    assert "Count: none." in qwhile("compile", "bits.qasm", "-o", "-")
    assert "Count: n." in qwhile("compile", "bits.qasm", "-o", "-", "--count", "n")
    assert qwhile("run", "bits.qasm", "-O", "c + 10 * Z[q[1]]").endswith("= -8\n")
    assert "--objective" in qwhile("train", "bits.qasm", status=1)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compile bad.qprog -o kept.qs", "bad.qprog:2:9: the qubit `q` is used twice"),
        ("compile loop.qprog --to qiskit -o kept.qs", "`n` is not known to stay"),
        ("compile absent.qprog", "absent.qprog: No such file"),
        ("compile loop.qprog -o ./loop.qprog", "would overwrite"),
        ("compile loop.qprog -o absent/out.qs", "no folder absent"),
        ("compile loop.qprog -d 2", "has 1 parameter"),
        ("compile loop.qprog -p 2", "s must lie in"),
        ("compile loop.qprog t=1", "--to qasm"),
        ("run loop.qprog", "loop.qprog:2:7: the parameter `t` has no value"),
        ("run loop.qprog t=1 u=2", "no parameter `u`"),
        ("run loop.qprog t=1 t=2", "given twice"),
        ("run loop.qprog 1.5", "NAME=VALUE"),
        ("run loop.qprog t=1,5", "can't read '1,5' at character 2"),
        ("run loop.qprog t=1e999", "not a finite number"),
        ("run loop.qprog t=nan", "`nan` is not a number"),
        ("run loop.qprog t=1 -O m", "The variables are n"),
        ("run loop.qprog t=1 -O q", "Write Z[q]"),
        ("run loop.qprog t=1 -O Z[s]", "`s` is not a qubit"),
        ("run loop.qprog t=1 -O Z[0]", "as in Z[q]"),
        ("run loop.qprog t=1 -O Z[q]*X[q]", "no observable"),
        ("run loop.qprog t=1 -O 1/Z[q]", "not X, Y, Z or M"),
        ("run loop.qprog t=1 -O 3", "is a constant"),
        ("run loop.qprog t=1 -O n[60]", "never sets a bit 60"),
        ("run loop.qprog t=1 -O " + "n+" * 200 + "n", "limit of 100 operations"),
        ("grad loop.qprog t=1 -O n -O Z[q]", "takes one --objective"),
        ("compile loop.qprog --to qir -o kept.qs", "Give `t` a value"),
        ("grad loop.qprog t=1 --method adjoint --shots 9 --device qsharp", "needs --device qubit"),
        ("grad loop.qprog t=1 --method smoothed", "needs --shots"),
        ("grad loop.qprog t=1 --shots 9 --width 0.1", "--width goes with --method smoothed"),
        ("train loop.qprog t=1 --fix t", "no parameter to train"),
        ("train loop.qprog t=1 --log kept.qs -O m", "`m` is not"),
        ("train loop.qprog t=1 --log loop.qprog", "would overwrite"),
        ("train loop.qprog t=1 --plot curve.doc", ".png, .svg or .pdf"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_no_file(qwhile, words, cause):
    Path("bad.qprog").write_text("qubit: q\nCNOT[q, q]")
    Path("kept.qs").write_text("earlier work")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in qwhile(*words.split(), status=1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_write_leaves_the_earlier_file(qwhile, monkeypatch):
    def full_disk(path, content):
        path.write_text(content[:10].decode())
        raise OSError(28, "No space left on device")

    Path("Operation.qs").write_text("earlier work")
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    assert "Operation.qs: No space left" in qwhile("compile", "loop.qprog", status=1)
    assert sorted(path.read_text() for path in Path().iterdir()) == ["earlier work", LOOP]


@pytest.mark.parametrize(
    "words",
    [
        "",
        "run loop.qprog --shots 0",
        "run loop.qprog t=1 --shot 5",
        "grad loop.qprog t=1 --baseline many",
        "train loop.qprog t=1 --stepsize 0",
    ],
)
def test_wrong_usage_exits_with_2(words):
    with pytest.raises(SystemExit, match="2"):
        main(words.split())


@pytest.mark.parametrize("value", ["-1", "-1e-1", "-.5"])
def test_a_flag_takes_a_negative_number(value):
    from pennylane_qwhile.cli.arguments import parse_arguments

    options = parse_arguments(["grad", "loop.qprog", "--baseline", value, "t=-1"])
    assert options.baseline == float(value) and options.values == ["t=-1"]


def test_analyze_gives_a_loops_figures(qwhile):
    found = qwhile("analyze", "loop.qprog", "t=2", "--json")
    assert found["termination_probability"] == pytest.approx(1)
    assert found["loops"][0]["mean_rounds"] == pytest.approx(1 / np.sin(1.0) ** 2)
    assert "decay rate" in qwhile("analyze", "loop.qprog", "t=2")


def test_an_objective_takes_a_sign(qwhile):
    found = qwhile("run", "loop.qprog", "t=2", "--objective=-Z[r]", "--json")
    assert found["mean"] == {"-Z[r]": pytest.approx(-np.cos(1))}


@pytest.mark.parametrize(
    "words, message",
    [
        (["run", "--objective", "W[r]"], "is not one of X, Y, Z and M"),
        (["run", "--objective", "n / 0"], "divides by zero"),
        (["analyze", "--objective", "X[r] + Z[r]"], "one at a time"),
        (["compile", "--count", "k"], "has no variable `k`"),
        (["compile", "--to", "qasm", "--name", "x"], "go with Q#"),
        (["compile", "--to", "qasm", "-o", "."], "is a folder"),
    ],
)
def test_a_rare_mistake_is_named(qwhile, words, message):
    command, *options = words
    values = [] if "--count" in options else ["t=2"]
    assert message in qwhile(command, "loop.qprog", *values, *options, status=1)


def test_a_program_without_parameters_has_no_gradient(qwhile):
    Path("plain.qprog").write_text("qubit: q count: n n++")
    assert "has no parameters" in qwhile("grad", "plain.qprog", status=1)


@pytest.mark.filterwarnings("always")
def test_a_warning_goes_to_standard_error(capsys):
    Path("stuck.qprog").write_text("qubit: q count: n H[q]; while M[q] = 1 do skip od; n++")
    assert main(["run", "stuck.qprog"]) == 0
    out, err = capsys.readouterr()
    assert out == "n = 0.5\n" and err.startswith("qwhile: warning: With probability 0.5")


def test_a_file_that_is_written_again_keeps_its_mode(qwhile):
    Path("out.qs").touch(0o600)
    qwhile("compile", "loop.qprog", "-o", "out.qs")
    assert Path("out.qs").stat().st_mode & 0o777 == 0o600 and Path("out.qs").read_text()


def test_a_bit_of_a_register_too_wide_for_one_number(qwhile):
    Path("wide.qasm").write_text("OPENQASM 3; qubit q; bit[60] c; ry(1) q; c[58] = measure q;")
    found = qwhile("run", "wide.qasm", "-O", "c[58]", "--json")
    assert found["mean"]["c[58]"] == pytest.approx(np.sin(0.5) ** 2)
