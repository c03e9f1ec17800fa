"""The one loop over sweeps, with its budget, its devices and its checkpoints."""
