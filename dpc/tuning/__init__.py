"""Choosing a controller's options from a record or a model."""
