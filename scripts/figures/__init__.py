"""The parts of paper_figures.py and manual_figures.py.

Each simulation of a paper takes one seed's generator, draws, and returns what it measured.
"""
