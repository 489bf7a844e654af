"""The PennyLane devices. Entry points and pickles name them here."""

from .device import QSharpDevice, QubitDevice, QWhileDevice
from .qir import QIRDevice

__all__ = ["QIRDevice", "QSharpDevice", "QWhileDevice", "QubitDevice"]
