"""From a quantum function to a `Program`.

The modules at this level are what users call. `tracing` records what those calls mean on
PennyLane's tape, `lowering` turns a tape into a `Program`, and `compat` holds all that depends on
the insides of PennyLane, NumPy and autograd.
"""
