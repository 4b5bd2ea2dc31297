"""From an identification and options to a problem and its findings; the review of a design."""
