"""How PennyLane's drawers show the markers."""

from pennylane.drawer import MPLDrawer

from ..compat.drawing import TextLayout, draws_as_picture, draws_as_text, with_classical_wire
from .markers import Fence, Marker, Outcome


@draws_as_text(Marker)
def _as_text(
    op: Marker, layer: list[str], layout: TextLayout, *_: object, **__: object
) -> list[str]:
    """A fence is a line across all wires, with its word on the first."""
    if isinstance(op, Outcome):
        return with_classical_wire(op, layer, layout) if op.wires else layer
    rows = sorted(layout.wire_map[w] for w in op.wires) or range(len(layout.wire_map))
    for row in rows:
        if isinstance(op, Fence):
            layer[row] += "┃"
        if row == rows[0]:
            layer[row] += op.label()
    return layer


@draws_as_picture(Marker)
def _as_picture(op: Marker, drawer: MPLDrawer, layer: int, _: object) -> None:
    color = drawer.ax.get_lines()[0].get_color() if drawer.ax.get_lines() else "black"
    if isinstance(op, Fence):
        drawer.ax.vlines(layer, -0.45, drawer.n_wires - 0.55, color=color, linestyle="dashed")
    drawer.ax.text(layer, -0.5, op.label(), color=color, ha="center", va="bottom", fontsize=14)
