"""How PennyLane's drawers show the markers. Their dispatchers take a function for each class."""

from typing import Any

from pennylane.drawer._add_obj import _add_mid_measure_grouping_symbols, _add_obj
from pennylane.drawer.tape_mpl import _add_operation_to_drawer

from .markers import Fence, Marker, Outcome


@_add_obj.register(Marker)
def _as_text(op: Marker, layer: list[str], config: Any, *_: Any, **__: Any) -> list[str]:
    """A fence is a line across all wires, with its word on the first."""
    if isinstance(op, Outcome):
        return _add_mid_measure_grouping_symbols(op, layer, config) if op.wires else layer
    rows = sorted(config.wire_map[w] for w in op.wires) or range(len(config.wire_map))
    for row in rows:
        layer[row] += "┃" * isinstance(op, Fence) + op.label() * (row == rows[0])
    return layer


@_add_operation_to_drawer.register(Marker)
def _as_picture(op: Marker, drawer: Any, layer: int, _: Any) -> None:
    color = drawer.ax.get_lines()[0].get_color() if drawer.ax.get_lines() else "black"
    if isinstance(op, Fence):
        drawer.ax.vlines(layer, -0.45, drawer.n_wires - 0.55, color=color, linestyle="dashed")
    drawer.ax.text(layer, -0.5, op.label(), color=color, ha="center", va="bottom", fontsize=14)
