"""A PID that is reviewed and simulated by the same code as a predictive controller."""
