model:
  problem:
    class_path: reordering.Reordering
