"""The parts of paper_figures.py. Each function draws on a figure, and yields the numbers to print."""
