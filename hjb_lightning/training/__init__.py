"""Lightning: the module, its callbacks, the trainer and a whole fit."""
