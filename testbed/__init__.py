"""The plants, judges and emulators that tests and benchmarks share."""
