"""Waiting times: functions of counts whose values are far too many to list.

A node of the graph holds the sum of a monomial in the counts times the state. Here a monomial may
have any function of the counts as a factor, so no classical state holds their values. Whatever
reads a count becomes a factor on an edge: a probability, a condition, or a channel's strength
(`rewriting`, `deferral`). The graph is built backwards from the results (`graph`). When it comes to
the loop that makes a count, the factors are written in functions that a round maps to one another:

- An exponential only changes by a weight in each round (`factors`). That is exact for any loop.
- Anything else is expanded in orthogonal polynomials (`basis`, `grids`, `peaks`). The first two are
  exact if every round succeeds with the same probability. Otherwise more are taken, until the
  results settle (`expansion`, `probe`).
"""

from .deferral import waiting_times
from .expansion import Expansion, score_variable
from .factors import NoExpansion
from .rewriting import in_exponentials

__all__ = ["Expansion", "NoExpansion", "waiting_times", "in_exponentials", "score_variable"]
