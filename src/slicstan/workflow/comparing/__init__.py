"""The parts of `compare`: what is scored, importance sampling, and cross-validation by refitting."""
