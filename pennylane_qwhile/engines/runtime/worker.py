"""A worker process of the pool: it runs this file as a script, with the standard library alone.

The worker first writes the line `READY` to its standard output. Whatever stands before that was
printed as Python started, by a `sitecustomize` module for instance. Then it reads pickles of
`(sys.path, pickled task)`, and answers each with a pickle of the pickled `(result, error)`. The
outer pickles hold plain data, so a task or an answer that can't be read leaves the stream intact.
"""

import ctypes
import os
import pickle
import signal
import sys
import traceback
from contextlib import suppress

READY = b"pennylane-qwhile: the worker is ready\n"
_PR_SET_PDEATHSIG = 1


def _serve() -> None:
    """Run tasks until the input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    if sys.platform == "linux":  # elsewhere a killed parent is noticed when the task ends
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # a task must not read the next request,
    os.dup2(2, 1)  # and what it prints must not pass for an answer
    answers.write(READY)
    answers.flush()
    while requests.peek(1):
        sys.path[:], task = pickle.load(requests)
        pickle.dump(_answer(task), answers)
        answers.flush()


def _answer(task: bytes) -> bytes:
    try:
        return pickle.dumps((pickle.loads(task)(), None))
    except Exception as error:
        trace = f"In a worker process:\n{traceback.format_exc()}"
        error.add_note(trace)
        with suppress(Exception):  # not every exception survives the journey
            answer = pickle.dumps((None, error))
            pickle.loads(answer)
            return answer
        return pickle.dumps((None, RuntimeError(trace)))


if __name__ == "__main__":
    # A thread that someone else has started must not keep the process, and so its parent, waiting.
    try:
        _serve()
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
    finally:
        os._exit(1)
