"""Lightning: the module, its batches, the trainer and a whole fit."""
