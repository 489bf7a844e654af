"""The dispatchers of PennyLane's two drawers, the only way to draw an operator of one's own."""

from collections.abc import Mapping
from typing import Protocol

from pennylane.drawer._add_obj import _add_mid_measure_grouping_symbols, _add_obj
from pennylane.drawer.tape_mpl import _add_operation_to_drawer


class TextLayout(Protocol):
    """What the text drawer tells about a drawing: the row of each wire."""

    wire_map: Mapping[object, int]


draws_as_text = _add_obj.register
draws_as_picture = _add_operation_to_drawer.register
# Starts the double line from a mid-circuit measurement to where its outcome is used.
with_classical_wire = _add_mid_measure_grouping_symbols
