model:
  problem:
    class_path: current.Current
