model:
  problem:
    class_path: hjb_lightning.benchmarks.SteepRim
    init_args:
      dim: 50
