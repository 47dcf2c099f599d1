model:
  problem:
    class_path: hjb_lightning.benchmarks.VariableDiffusionLQR
    init_args:
      dim: 10
