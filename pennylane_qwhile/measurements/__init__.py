"""A circuit's results and their derivatives, from outcomes or from states."""
