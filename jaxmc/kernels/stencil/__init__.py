"""The heat bath on triangular, honeycomb and next-nearest lattices."""
