"""Servers on loopback that share no code with the runner's libraries, and a PLC behind them."""
