model:
  problem:
    class_path: cart_pole.CartPole
