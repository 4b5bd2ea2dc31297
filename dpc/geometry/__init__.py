"""Polyhedra and the feasibility test."""
