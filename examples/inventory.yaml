model:
  problem:
    class_path: inventory.Inventory
