"""The PennyLane devices. Entry points and pickles name them here."""

from .device import QSharpDevice, QubitDevice, QWhileDevice

__all__ = ["QSharpDevice", "QWhileDevice", "QubitDevice"]
