"""The instructions at a trajectory's end, which answer requests about its state.

A forward walk ends with a row of numbers for each trajectory. A walk that goes back ends with the
cotangent: the trajectory's share times O psi / <psi|psi>, where O is the sum over the requests
of seed times weight times observable. The machine applies sums of tensor products itself, and
leaves distributions and reduced states to Python.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ... import language as L
from ...language.observables import Term
from ..requests import Mean, MeasurementRequest
from .emitter import Emitter
from .layout import Code, Slot
from .reverse import ReverseCode


class Columns(NamedTuple):
    """Where a trajectory's row has its numbers. The first two are its share and squared norm.

    Each slice has a column for each request.
    """

    weights: slice
    levels: slice
    means: slice  # not divided by the squared norm; of no meaning where Python has the answer


class Readout:
    """Writes the end of a program. `observe` applies a term to the image, and returns its scale."""

    def __init__(
        self,
        emitter: Emitter,
        reverse: ReverseCode,
        requests: Sequence[MeasurementRequest],
        observe: Callable[[Term], float],
    ) -> None:
        self._code, self._requests, self._observe = emitter, requests, observe
        self._reverse = reverse
        self._share, self._norm = emitter.temporary(), emitter.temporary()
        self._weights = [emitter.temporary() for _ in requests]
        self._levels = [emitter.temporary() for _ in requests]
        self._askers: dict[Mean, list[int]] = {}  # the numbers of the requests for each mean
        for number, request in enumerate(requests):
            if isinstance(request.of, Mean):
                self._askers.setdefault(request.of, []).append(number)

    def write(self, logarithm: L.Var | None) -> tuple[list[int], Columns]:
        """Write both endings. Returns the registers of a row, and what they hold.

        `logarithm` adds up those of the probabilities of the trajectory's random choices.
        """
        code, n = self._code, len(self._requests)
        code.origin = -1
        code.emit(Code.SHARE, self._share, self._norm)
        for request, level in zip(self._requests, self._levels, strict=True):
            code.compute(request.level, level)
        backward = code.emit(Code.JUMP_IF_RECORDING)
        means = self._answers()
        code.emit(Code.FINISH)
        code.land(backward)
        self._cotangent()
        if logarithm is not None:  # its adjoint is what the trajectory adds to the result
            code.emit(Code.OVERLAP, total := code.temporary(), Slot.STATE, Slot.COTANGENT)
            self._reverse.seed(logarithm, total)
        code.emit(Code.FINISH)
        row = [self._share, self._norm, *self._weights, *self._levels, *means]
        weights, levels, results = (slice(2 + k * n, 2 + (k + 1) * n) for k in range(3))
        return row, Columns(weights, levels, results)

    def _weigh(self, number: int) -> None:
        weight = self._weights[number]
        self._code.compute(self._requests[number].weight, weight)
        self._code.emit(Code.FINITE, weight, weight)

    def _answers(self) -> list[int]:
        """Write the forward ending. Returns the register of each request's mean."""
        code, means = self._code, [self._norm] * len(self._requests)
        for number, request in enumerate(self._requests):
            self._weigh(number)
            if not isinstance(request.of, Mean):
                self._ask_python(number, self._weights[number])
        for of, askers in self._askers.items():
            if of == Mean():
                continue
            mean = code.temporary()
            code.set(mean, 0)
            for number in askers:
                means[number] = mean
            with code.scope():
                skip = code.emit(Code.JUMP_UNLESS, a=self._sum(askers, of_sizes=True))
                self._mean(of, mean)
                code.land(skip)
        return means

    def _mean(self, of: Mean, to: int) -> None:
        code = self._code
        if of.squared:
            self._apply_once(of)
            code.emit(Code.OVERLAP, to, Slot.SUM, Slot.SUM)
            return
        overlap = code.temporary()
        total, part = code.named(to), code.named(overlap)
        for term in of.terms:
            coefficient = self._image(term, Slot.STATE)
            code.emit(Code.OVERLAP, overlap, Slot.STATE, Slot.IMAGE)
            code.compute(total + part * float(coefficient), to)

    def _cotangent(self) -> None:
        """Write the ending that turns back. Each request's weight becomes its factor in O."""
        code = self._code
        scale = code.named(code.value(code.named(self._share) / code.named(self._norm)))
        for number, weight in enumerate(self._weights):
            with code.scope():
                code.emit(Code.SEED, seed := code.temporary(), number, self._levels[number])
                code.set(weight, 0)
                skip = code.emit(Code.JUMP_UNLESS, a=seed)
                self._weigh(number)
                self._seed_weight(self._requests[number], seed)
                code.compute(code.named(weight) * code.named(seed) * scale, weight)
                code.land(skip)
        code.emit(Code.COPY_VECTOR, Slot.COTANGENT, Slot.STATE, self._sum(self._askers[Mean()]))
        for of, askers in self._askers.items():
            if of != Mean():
                with code.scope():
                    self._add_observable(of, self._sum(askers))
        for number, request in enumerate(self._requests):
            if not isinstance(request.of, Mean):
                self._ask_python(number, self._weights[number], adds_image=True)

    def _seed_weight(self, request: MeasurementRequest, seed: int) -> None:
        """Start the way back through the arithmetic of a request's own weight."""
        code = self._code
        if not self._reverse.moves(request.weight):
            return
        assert isinstance(request.of, Mean), "a weight with parameters must multiply a mean"
        factor = code.named(seed) * code.named(self._share)
        if request.of != Mean():
            code.set(mean := code.temporary(), 0)
            self._mean(request.of, mean)
            factor = factor * code.named(mean) / code.named(self._norm)
        self._reverse.seed(request.weight, code.value(factor))

    def _add_observable(self, of: Mean, factor: int) -> None:
        code = self._code
        skip, scale = code.emit(Code.JUMP_UNLESS, a=factor), code.named(factor)
        if of.squared:
            self._apply_once(of)
        for term in of.terms:
            coefficient = self._image(term, Slot.SUM if of.squared else Slot.STATE)
            with code.scope():
                product = code.value(scale * float(coefficient))
                code.emit(Code.ADD_VECTOR, Slot.COTANGENT, Slot.IMAGE, product)
        code.land(skip)

    def _ask_python(self, number: int, weight: int, adds_image: bool = False) -> None:
        skip = self._code.emit(Code.JUMP_UNLESS, a=weight)
        self._code.emit(Code.READ_OUT, a=number)
        if adds_image:
            self._code.emit(Code.ADD_VECTOR, Slot.COTANGENT, Slot.IMAGE, weight)
        self._code.land(skip)

    def _sum(self, askers: list[int], of_sizes: bool = False) -> int:
        """A new register with the sum of these requests' weights, or of their sizes."""
        code = self._code
        code.set(to := code.temporary(), 0)
        total = code.named(to)
        for weight in (code.named(self._weights[number]) for number in askers):
            code.compute(total + (L.op("abs", weight) if of_sizes else weight), to)
        return to

    def _image(self, term: Term, source: Slot) -> float:
        """Put the term times a vector in the image, up to the factor that is returned."""
        self._code.emit(Code.COPY_VECTOR, Slot.IMAGE, source, self._code.number(1))
        return self._observe(term)

    def _apply_once(self, of: Mean) -> None:
        """Put the sum of the terms, times the state, in `Slot.SUM`."""
        self._code.emit(Code.COPY_VECTOR, Slot.SUM, Slot.STATE, self._code.number(0))
        for term in of.terms:
            coefficient = self._code.number(self._image(term, Slot.STATE))
            self._code.emit(Code.ADD_VECTOR, Slot.SUM, Slot.IMAGE, coefficient)
