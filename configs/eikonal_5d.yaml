model:
  problem:
    class_path: hjb_lightning.benchmarks.Eikonal
    init_args:
      dim: 5
