"""The public controllers: their options, methods, warnings and pickles."""
