"""What happens while a quantum function runs: values become expressions, and bodies are recorded.

A measurement value has no number yet, so arithmetic on it builds a typed expression
(`expressions`, `ufuncs`, `array_functions`, `values`). A loop's body runs once, and its operators
go onto PennyLane's tape between markers (`markers`, `recording`). Since it runs only once, the
Python state around it is watched (`python_state`, `rounds`).
"""

# Both enter our classes in PennyLane's dispatch tables.
from ..compat import plain_angles  # noqa: F401
from . import pictures  # noqa: F401
