"""Controllers and laws at the operating points of a nonlinear plant."""
