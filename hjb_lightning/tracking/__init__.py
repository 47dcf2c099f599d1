"""MLflow: the store and the logger."""
