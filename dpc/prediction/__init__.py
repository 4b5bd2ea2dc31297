"""Predictors from a model or from data."""
