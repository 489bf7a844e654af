"""Programs as text: .qprog, OpenQASM, Q# and QIR."""
