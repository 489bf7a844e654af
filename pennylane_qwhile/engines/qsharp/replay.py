"""Shots that are too long for the compiled simulator, which cuts one off after 10**7 instructions.

Running such a shot afresh, or its whole batch, would favour short shots. So the very same shots go
on. The batch runs again under its seed, and now reports each shot's trajectory: the outcomes of
all its measurements and resets. The interpreter follows a trajectory by postselection, and measures
freely where it ends. Both runs execute the same number of instructions between two outcomes, so
they cut off the same shots at the same outcome.
"""

import re

from ...formats.qsharp.operation import Operation

# Hides Q#'s own, whose outcome is not reported although the other qubits depend on it.
RESET = "operation Reset(qubit : Qubit) : Unit { let _ = MResetZ(qubit); }"

_MEASUREMENT = re.compile(r"(?m)^  call void @__quantum__qis__m\w*__body\(.*?, (ptr .*)\)$")
_IDLE = "%nothing = add i64 0, 0"
_RECORD = "call void @__quantum__rt__result_record_output(ptr %result, ptr null)"
_NOTE = f"""
declare void @__quantum__rt__result_record_output(ptr, ptr)
define void @Note(ptr %result) {{
start:
  {_IDLE}
  ret void
}}"""
_FOLLOW = """
operation Follow(trajectory : Bool[], step : Int, qubit : Qubit) : Result {
    if step < Length(trajectory) {
        Std.Diagnostics.PostSelectZ(trajectory[step] ? One | Zero, qubit);
    }
    M(qubit)
}"""


def padded(qir: str) -> str:
    """The QIR of the first run, which idles wherever the second records an outcome."""
    return _MEASUREMENT.sub(r"\g<0>\n  call void @Note(\1)", qir) + _NOTE


def recording(qir: str) -> str:
    """That of the second. If its entry point records nothing, qdk returns a string of outcomes."""
    return re.sub(r"(?m)^  call void @\w+_record_output\(.*$", "", qir).replace(_IDLE, _RECORD)


class Replay(Operation):
    """A shot that follows the trajectory in its first argument."""

    measurement = "Follow(trajectory, {{ set step += 1; step }}, {0})"
    reset = f"let _ = {measurement}; Reset({{0}});"

    def declaration(self, name: str) -> str:
        head, body = super().declaration(name).split("\n", 1)
        head = head.replace("(", "(trajectory : Bool[], ", 1)
        return f"{head}\n    mutable step = -1;\n{body}{_FOLLOW}"
