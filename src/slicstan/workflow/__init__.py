"""Simulation, prediction and checks. Each is the same program with other variables known."""
