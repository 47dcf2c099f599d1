model:
  problem:
    class_path: chain.Chain
