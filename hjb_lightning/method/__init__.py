"""The mathematics: plain torch, with no Lightning and no MLflow."""
