"""Pictures of runs, on matplotlib axes."""
