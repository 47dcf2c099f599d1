model:
  problem:
    class_path: market_maker.MarketMaker
