"""Designs and contrasts, for a series and for a group alike."""
