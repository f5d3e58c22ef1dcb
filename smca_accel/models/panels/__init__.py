"""Marker panels: the few variables that together reproduce the axes of all."""
