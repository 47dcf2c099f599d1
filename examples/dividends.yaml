model:
  problem:
    class_path: dividends.Dividends
