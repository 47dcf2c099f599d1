model:
  problem:
    class_path: growth.Growth
