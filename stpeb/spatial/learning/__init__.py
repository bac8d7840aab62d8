"""Learning a contrast's prior from its effect image and from images of its noise."""
