model:
  problem:
    class_path: hjb_lightning.benchmarks.Ridges
    init_args:
      dim: 50
