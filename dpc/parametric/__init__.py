"""The parametric QP, its online solve and the search for its regions."""
