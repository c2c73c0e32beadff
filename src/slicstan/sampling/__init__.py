"""From a compiled program and its inputs to a fit."""
