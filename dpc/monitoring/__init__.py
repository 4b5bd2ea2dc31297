"""Whether a loop in service is still the one that its controller was designed for."""
