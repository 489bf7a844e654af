"""The words that OpenQASM 3 keeps for itself."""

import math

_KEYWORDS = """
    OPENQASM angle array barrier bit bool box break cal case complex const continue creg ctrl
    def default defcal defcalgrammar delay duration durationof else end extern false float for gate
    gphase if im in include input int inv let measure mutable negctrl nop output pow pragma qreg
    qubit readonly reset return stretch switch true uint void while
"""
KEYWORDS = frozenset(_KEYWORDS.split())
CONSTANTS = {
    **dict.fromkeys(("pi", "π"), math.pi),
    **dict.fromkeys(("tau", "τ"), math.tau),
    **dict.fromkeys(("euler", "ℇ"), math.e),
}
# These have the same name and meaning in `FUNCTIONS`.
REAL_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "arcsin", "arccos", "arctan")
OTHER_FUNCTIONS = ("floor", "ceiling", "mod", "popcount", "rotl", "rotr", "sizeof", "real", "imag")
ALIASES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "ln": "log"}  # Qiskit's, and 2.0's
KEYWORDS_OF_2 = frozenset("OPENQASM barrier creg gate gphase if include measure qreg reset".split())  # noqa: SIM905
