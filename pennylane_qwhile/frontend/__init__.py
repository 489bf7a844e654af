"""Loops, branches and measurements as PennyLane operators, and the way from a tape to a Program."""
