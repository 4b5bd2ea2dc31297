"""The window, the hardware loop and the python-control block."""
