"""The objects that `qml.while_loop` and `qml.for_loop` make of a body.

PennyLane does not export their classes. `qw.autograph` must recognise one that was made outside the
decorated function, and reads its bounds, its test and its body.
"""

import pennylane as qml

WhileLoopCallable = type(qml.while_loop(bool)(bool))
ForLoopCallable = type(qml.for_loop(0)(bool))
