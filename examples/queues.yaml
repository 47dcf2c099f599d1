model:
  problem:
    class_path: queues.Line
