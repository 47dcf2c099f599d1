model:
  problem:
    class_path: swing_up.SwingUp
