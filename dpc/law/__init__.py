"""The explicit law: point location, merging, files, C export and plots."""
