"""Running a plant beside its PLC: the rules, the adapters and the journal.

They use the library as any other program would.
"""
