model:
  problem:
    class_path: household.Household
