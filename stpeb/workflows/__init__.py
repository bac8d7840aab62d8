"""Whole analyses, from images to results."""
