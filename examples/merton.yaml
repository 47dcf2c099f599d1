model:
  problem:
    class_path: merton.Merton
