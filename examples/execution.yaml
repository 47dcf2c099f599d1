model:
  problem:
    class_path: execution.Execution
