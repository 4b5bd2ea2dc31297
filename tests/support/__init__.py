"""Plants, reference cases and independent solvers, shared by the tests and the benchmarks."""
