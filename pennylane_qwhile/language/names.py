"""The one source of names that clash with no others."""

from collections import Counter
from collections.abc import Iterable

from .expressions import Var


class FreshNames:
    """Hands out names that differ from each other, and from the names or variables `taken`."""

    def __init__(self, taken: Iterable[str | Var] = ()) -> None:
        self._taken = {x.name if isinstance(x, Var) else x for x in taken}
        self._tries: Counter[tuple[str, bool]] = Counter()

    def name(self, stem: str, *, numbered: bool = False) -> str:
        """The first free one of stem, stem_2, stem_3, ...; if `numbered`, of stem0, stem1, ..."""
        while True:
            k = self._tries[stem, numbered]
            self._tries[stem, numbered] += 1
            name = f"{stem}{k}" if numbered else f"{stem}_{k + 1}" if k else stem
            if name not in self._taken:
                self._taken.add(name)
                return name

    def variable(self, stem: str, real: bool = False, *, numbered: bool = False) -> Var:
        """A variable with such a name."""
        return Var(self.name(stem, numbered=numbered), real)
