model:
  problem:
    class_path: basket.Basket
