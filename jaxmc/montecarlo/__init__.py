"""Independent and weighted samples: rejection, importance, resampling and particle filters."""
