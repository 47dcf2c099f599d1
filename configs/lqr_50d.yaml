model:
  problem:
    class_path: hjb_lightning.benchmarks.LQR
    init_args:
      dim: 50
