"""Every private name of PennyLane that the package uses, and every look at the call stack.

Each has its reason beside it. Nothing here replaces an attribute of another library: our own
classes answer according to who asks, and enter themselves in the libraries' dispatch tables. When
a release of PennyLane breaks the package, look here first.
"""
