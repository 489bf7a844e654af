"""A tape's measurement processes and their derivatives, from either kind of engine."""
