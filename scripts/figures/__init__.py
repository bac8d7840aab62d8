"""The parts of paper_figures.py. Each simulation takes one seed's generator, draws, and returns what it measured."""
