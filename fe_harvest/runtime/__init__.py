"""What surrounds a computation: progress, checkpoints, tasks on ranks, files and failures."""
