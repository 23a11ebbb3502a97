"""The trainer: state, step, loop, mesh, checkpoints and the run folder."""
