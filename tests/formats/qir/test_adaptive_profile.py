"""Our QIR keeps to the specification of the adaptive profile, as pyqir reads it."""

import re
from graphlib import CycleError, TopologicalSorter

import pennylane as qml
import pyqir
import pytest
from case_programs import CASES

import pennylane_qwhile as qw

# The specification's tables of mandatory instructions, and of those for integer computations.
ALLOWED = """call br ret add sub mul udiv sdiv urem srem and or xor shl lshr ashr icmp zext sext
    trunc select phi"""


def callee(instruction):
    return instruction.callee.name if isinstance(instruction, pyqir.Call) else ""


def has_a_cycle(blocks):
    graph = {x.name: [y.name for y in x.terminator.successors] for x in blocks}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError:
        return True
    return False


def checked(bitcode):
    """Assert the profile's rules, and return the flag `backwards_branching`."""
    module = pyqir.Module.from_bitcode(pyqir.Context(), bitcode)
    assert module.verify() is None
    [main] = filter(pyqir.is_entry_point, module.functions)
    instructions = [x for block in main.basic_blocks for x in block.instructions]
    words = [re.match(r"\s*(%\S+ = )?(\w+)", str(x))[2] for x in instructions]
    assert set(words) <= set(ALLOWED.split()) and words.count("ret") == 1
    assert not re.search(r"\b(undef|poison|nuw|nsw|exact)\b", str(main))
    assert [callee(x).endswith("rt__initialize") for x in instructions].index(True) == 0
    is_output = [callee(x).endswith("record_output") for x in instructions]
    assert all(is_output[is_output.index(True) : -1]) and words[-1] == "ret"
    flag = int(re.search(r'"backwards_branching", i2 (-?\d)', str(module))[1]) % 4
    assert bool(flag) == has_a_cycle(main.basic_blocks)
    return flag


def exported(circuit, *arguments):
    text = qw.to_qir(qml.QNode(circuit, qml.device("qwhile.qubit")))(*arguments)
    return pyqir.Module.from_ir(pyqir.Context(), text).bitcode


@pytest.mark.parametrize("method", ["eul", "eul-adaptive"])
@pytest.mark.parametrize("name", CASES)
def test_the_jobs_of_a_case_study(name, method):
    class Checked(Exception):
        pass

    def runner(jobs):
        assert all(checked(job.bitcode) & 2 for job in jobs)
        raise Checked

    circuit, x, _ = CASES[name]
    device = qml.device("qwhile.qir", runner=runner)
    node = qml.QNode(circuit, device, diff_method=method, shots=100)
    for call in (node, qw.estimate_gradient(node)):
        with pytest.raises(Checked):
            call(qml.numpy.array(x))


COUNTED = "int k = 0; while (k < 3) { k += 1; h q; %s }"
LOOPS = {
    "h q; m = measure q; if (m) x q;": 0,
    COUNTED % "": 1,
    COUNTED % "m = measure q; if (m) x q;": 1,
    "h q; m = measure q; if (m) { %s }" % (COUNTED % ""): 1,
    "while (!m) { h q; m = measure q; }": 2,
    COUNTED % "m = measure q; if (m) break;": 2,
    COUNTED % "m = measure q; if (m) k += 1;": 2,
    COUNTED % "k += int(m); m = measure q;": 2,
    "while (!m) { m = measure q; %s }" % (COUNTED % ""): 3,
}


@pytest.mark.parametrize("text", LOOPS)
def test_the_flag_names_the_kinds_of_loop_that_are_used(text):
    program = qw.loads(f"qubit q; bit m; {text}", "qasm")
    assert checked(exported(lambda: qml.expval(program()["m"]))) == LOOPS[text]


def test_a_postselection_makes_a_counted_loop_conditional():
    def circuit():
        k = qw.Variable(0)

        @qw.while_loop(lambda: k < 3)
        def step():
            k.set(k + 1)
            qml.H(0)
            qml.measure(0, postselect=0)

        step()
        return qml.expval(qml.Z(0))

    assert checked(exported(circuit)) == 2


def test_variables_that_a_loop_copies_keep_their_values():
    """As phi nodes they read each other, which qdk's simulator gets wrong."""
    program = qw.loads(
        """qubit q; int a = 1; int b = 2; int c = 3; int k = 0;
        while (k < 4) { int first = a; a = b; b = c; c = first; k += 1; }""",
        "qasm",
    )

    @qml.qnode(qml.device("qwhile.qir"), shots=2)
    def circuit():
        outputs = program()
        return [qml.expval(outputs[name]) for name in "abc"]

    assert circuit() == [2, 3, 1]
