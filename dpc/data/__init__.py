"""Records, logs, Hankel matrices, excitation and rank."""
