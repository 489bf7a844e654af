"""Workers in an unhelpful environment give the result, or say what went wrong."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pennylane as qml
import pytest

from pennylane_qwhile.engines import qdk
from pennylane_qwhile.engines.runtime.pool import Pool

DEADLINE = 120  # seconds after which a wait counts as a hang


@pytest.fixture
def at_startup(tmp_path, monkeypatch):
    """Have every new Python process run some code first."""

    def install(code):
        (tmp_path / "sitecustomize.py").write_text(code)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
        monkeypatch.setenv("PYTHONUNBUFFERED", "1")

    qdk.workers(qdk.cores_per_job()).close()
    yield install
    qdk.workers(qdk.cores_per_job()).close()


def in_time(function, pool):
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(function).result(DEADLINE)
        finally:
            pool.close()


def in_a_worker(*sources):
    pool = Pool(1, {})
    return in_time(partial(pool.map, [partial(eval, x, {}) for x in sources]), pool)


def flipped(device):
    @qml.qnode(qml.device(device), shots=10)
    def circuit():
        qml.X(0)
        return qml.expval(qml.Z(0))

    return in_time(circuit, qdk.workers(qdk.cores_per_job()))


@pytest.mark.parametrize("device", ["qwhile.qsharp", "qwhile.qir"])
def test_shots_run_where_python_prints_as_it_starts(device, at_startup):
    at_startup("print('Loaded the site settings')")
    assert flipped(device) == -1


STARTUPS = {
    "no newline": "print('hello', end='')",
    "bytes": "import os; os.write(1, bytes(range(256)))",
    "more than a pipe holds": "import os; [os.write(x, b'x' * 300_000) for x in (1, 2)]",
    "other streams": "import io, sys; sys.stdin = sys.stdout = io.StringIO()",
    "no site packages": "import sys; sys.path[:] = [x for x in sys.path if 'site-pack' not in x]",
}


@pytest.mark.parametrize("name", STARTUPS)
def test_the_protocol_survives_the_startup(name, at_startup):
    at_startup(STARTUPS[name])
    assert in_a_worker("6 * 7", "__import__('psutil').__name__") == [42, "psutil"]


def test_a_task_may_print_and_read():
    noisy = "[__import__('os').write(x, b'x' * 300_000) for x in (1, 2)] and 1"
    assert in_a_worker(noisy, "__import__('sys').stdin.read()", "3") == [1, "", 3]


@pytest.mark.parametrize("ending", ["os._exit(3)", "os.abort()"])
def test_a_worker_that_cannot_start_gives_its_own_error(ending, at_startup):
    at_startup(f"import os; os.write(2, b'no licence server'); {ending}")
    with pytest.raises(RuntimeError, match="(?s)could not start.*no licence server") as error:
        flipped("qwhile.qsharp")
    assert "memory" not in str(error.value)


def test_a_broken_python_home_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONHOME", str(tmp_path))
    with pytest.raises(RuntimeError, match="(?s)could not start.*No module named 'encodings'"):
        in_a_worker("1")


def test_a_missing_python_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    with pytest.raises(FileNotFoundError, match="worker process could not start"):
        in_a_worker("1")


def test_only_a_kill_is_blamed_on_memory(at_startup):
    at_startup("import threading, time; threading.Thread(target=time.sleep, args=(999,)).start()")
    with pytest.raises(RuntimeError, match="(?s)exit code 1.*SystemExit: enough") as error:
        in_a_worker("__import__('sys').exit('enough')")
    assert "memory" not in str(error.value)
    with pytest.raises(RuntimeError, match="If memory ran out"):
        in_a_worker("__import__('signal').raise_signal(9)")


@pytest.mark.parametrize(
    "raised",
    [
        "ValueError('the cause', lambda: 0)",  # which can't be pickled
        "subprocess.CalledProcessError(returncode=1, cmd='the cause')",  # or unpickled
    ],
)
def test_an_error_that_cannot_travel_keeps_its_text(raised):
    with pytest.raises(RuntimeError, match="the cause"):
        in_a_worker(f"exec({f'import subprocess; raise {raised}'!r})")


DAMAGE = {
    "empty": lambda data: b"",
    "cut off": lambda data: data[: len(data) // 2],
    "zeros": lambda data: bytes(len(data)),
    "text": lambda data: b"conflict\n" + data,
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_in_numbas_cache_is_replaced(damage, suffix, tmp_path, monkeypatch):
    import numba

    from pennylane_qwhile.engines.trajectories import entry

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "doubling", raising=False)
    from doubling import double

    entry._compile(double, "i8(i8)")
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert entry._compile(double, "i8(i8)")(21) == 42
    assert entry._compile(double, "i8(i8)").stats.cache_hits
