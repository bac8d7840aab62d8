"""The parts of benchmark.py. Each benchmark takes a scratch folder and a number of repeats."""
