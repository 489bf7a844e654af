"""What users type after the file: objectives, and the values of parameters."""

import math
from collections.abc import Iterable
from typing import Any

from lark import Lark, Tree, UnexpectedInput

from ..errors import TooLargeValueError
from ..formats.source import MAX_DEPTH, ProgramFile, suggestion
from ..language import Const, Expr, Program, Var, op
from ..language.ranges import variable_ranges

# A product of Pauli operators, as pairs of a qubit and a letter.
Word = frozenset[tuple[str, str]]
# A sum of words, each with a coefficient that may read the program's variables.
Objective = dict[Word, Expr]

MAX_TERMS = 1_000
_IDENTITY: Word = frozenset()
_GRAMMAR = r"""
    ?start: sum | sum RELATION sum                  -> binary
    ?sum: product | sum (PLUS | MINUS) product      -> binary
    ?product: factor | product TIMES factor         -> binary
    ?factor: atom | (PLUS | MINUS) factor           -> signed
    ?atom: NUMBER                                   -> number
         | NAME                                     -> name
         | NAME "[" NUMBER "]"                      -> bit
         | NAME ("[" qubit "]" | "(" qubit ")")     -> pauli
         | "(" start ")"
    !qubit: NAME ("[" NUMBER "]")?
    NAME: /[^\W\d]\w*|\$[0-9]+/
    NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
    RELATION: /<=|>=|==|!=|<|>|=/
    PLUS: "+"
    MINUS: "-"
    TIMES: /[*\/%@]/
    %ignore /\s+/
"""
_PARSER = Lark(_GRAMMAR, parser="lalr")


def read_objective(text: str, program: Program) -> Objective:
    """The objective that a text spells."""
    try:
        return _terms(_PARSER.parse(text), program, depth=0)
    except UnexpectedInput as error:
        raise ValueError(f"can't read {text!r} at character {error.column}.") from None
    except ValueError as error:
        raise type(error)(f"in {text!r}: {error}") from None


def given_values(words: Iterable[str], file: ProgramFile) -> dict[str, float]:
    """The parameters that words such as `theta=pi/2` set."""
    values: dict[str, float] = {}
    for word in words:
        name, sign, text = (part.strip() for part in word.partition("="))
        if not (name and sign and text):
            raise ValueError(f"a parameter is given as NAME=VALUE without blanks, not as {word!r}.")
        if name in values:
            raise ValueError(f"`{name}` is given twice.")
        file.check_names([name])
        number = read_objective(text, Program((), (), ()))[_IDENTITY]
        assert isinstance(number, Const)
        values[name] = float(number.value)
    return values


def _terms(tree: Any, program: Program, depth: int) -> Objective:
    if depth > MAX_DEPTH:
        raise TooLargeValueError(f"this chains more than the limit of {MAX_DEPTH} operations.")
    match tree.data, tree.children:
        case "number", [digits]:
            number = float(digits)
            terms: Objective = {_IDENTITY: Const(int(number) if number.is_integer() else number)}
        case "name", [name]:
            terms = {_IDENTITY: _variable(str(name), program)}
        case "bit", [name, index]:
            terms = {_IDENTITY: _bit(str(name), str(index), program)}
        case "pauli", [letter, Tree(children=parts)]:
            terms = _pauli(letter.upper(), "".join(map(str, parts)), program)
        case "signed", [sign, operand]:
            terms = _combined(sign, {}, _terms(operand, program, depth + 1))
        case _, [left, sign, right]:
            sides = (_terms(side, program, depth + 1) for side in (left, right))
            terms = _combined("==" if sign == "=" else str(sign), *sides)
    if any(isinstance(x, Const) and not math.isfinite(x.value) for x in terms.values()):
        raise ValueError("this is not a finite number.")
    return terms


def _variable(name: str, program: Program) -> Expr:
    known = {var.name: var for var in program.outputs}
    if name in known:
        return known[name]
    if name.lower() in ("pi", "π"):
        return Const(math.pi)
    if name in program.qubits:
        raise ValueError(f"`{name}` is a qubit. Write Z[{name}], or M[{name}] for its bit.")
    choices = f" The variables are {', '.join(known)}." if known else ""
    raise ValueError(f"`{name}` is not a number or a variable.{choices}")


def _bit(name: str, index: str, program: Program) -> Expr:
    if Var(f"{name}[{index}]") in program.outputs:  # a bit of a very wide register
        return Var(f"{name}[{index}]")
    if name.upper() in ("X", "Y", "Z", "M") and Var(name) not in program.outputs:
        raise ValueError(f"name the qubit, as in {name}[{(*program.qubits, 'q')[0]}].")
    whole = _variable(name, program)
    largest = variable_ranges(program)[whole][1] if isinstance(whole, Var) else 0
    if not (index.isdigit() and int(index) < 53 and 2 ** int(index) <= largest):
        raise ValueError(f"the program never sets a bit {index} of `{name}`.")
    return op(">=", op("%", whole, 2 << int(index)), 1 << int(index))


def _pauli(letter: str, qubit: str, program: Program) -> Objective:
    if letter not in ("X", "Y", "Z", "M"):
        raise ValueError(f"`{letter}` is not one of X, Y, Z and M.")
    if qubit not in program.qubits:
        raise ValueError(f"`{qubit}` is not a qubit.{suggestion(qubit, program.qubits)}")
    if letter == "M":
        return {_IDENTITY: Const(0.5), frozenset({(qubit, "Z")}): Const(-0.5)}
    return {frozenset({(qubit, letter)}): Const(1)}


def _combined(sign: str, a: Objective, b: Objective) -> Objective:
    if sign in ("+", "-"):
        return _summed([*a.items(), *((word, x if sign == "+" else -x) for word, x in b.items())])
    if sign in ("*", "@"):
        if len(a) * len(b) > MAX_TERMS:
            raise TooLargeValueError(f"this expands to more than the limit of {MAX_TERMS:,} terms.")
        return _summed((_product(u, v), x * y) for u, x in a.items() for v, y in b.items())
    if set(b) != {_IDENTITY} or (sign != "/" and set(a) != {_IDENTITY}):
        raise ValueError(f"`{sign}` takes numbers and variables here, not X, Y, Z or M.")
    if sign in ("/", "%") and b[_IDENTITY] == Const(0):
        raise ValueError("this divides by zero.")
    return {word: op(sign, x, b[_IDENTITY]) for word, x in a.items()}


def _summed(terms: Iterable[tuple[Word, Expr]]) -> Objective:
    total: Objective = {}
    for word, coefficient in terms:
        total[word] = total.get(word, Const(0)) + coefficient
    return total


def _product(a: Word, b: Word) -> Word:
    letters = dict(a)
    for qubit, letter in b:
        if letters.get(qubit, letter) != letter:
            raise ValueError(
                f"a product of {letters[qubit]} and {letter} on `{qubit}` is no observable."
            )
    return a ^ b
