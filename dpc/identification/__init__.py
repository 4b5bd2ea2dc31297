"""From records to models, their uncertainty and the report."""
