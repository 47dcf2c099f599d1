model:
  problem:
    class_path: attitude.Attitude
