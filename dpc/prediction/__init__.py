"""Linear models and predictors, and the paper's reduction."""
