"""Programs as Q#."""

from ..interface import Format
from .exports import PASSES, standalone

QSHARP = Format(("qs",), PASSES, standalone, binds=False)
