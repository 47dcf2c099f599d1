"""Fixed problems, each stated on the public interface."""
