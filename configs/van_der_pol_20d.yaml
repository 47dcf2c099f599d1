model:
  problem:
    class_path: hjb_lightning.benchmarks.VanDerPol
    init_args:
      dim: 20
