"""A controller's stated problem: solved online, as a law, or in C."""
