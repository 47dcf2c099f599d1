"""When, in a run, the occasional things happen."""

from lightning.pytorch import Trainer

VALIDATIONS = 20


def interval(max_steps: int, times: int) -> int:
    """The iterations between two of about `times` events in a run."""
    return max(max_steps // times, 10)


def is_due(trainer: Trainer, times: int) -> bool:
    """Whether this step is one of about `times` in the run, the last of which is its end."""
    return trainer.should_stop or trainer.global_step % interval(trainer.max_steps, times) == 0


def validation_follows(trainer: Trainer) -> bool:
    """Whether Lightning validates after the iteration that has just ended."""
    every = trainer.val_check_batch
    on_time = isinstance(every, int) and trainer.global_step % every == 0
    return trainer.enable_validation and (on_time or trainer.should_stop)


def pace(trainer: Trainer, max_steps: int) -> None:
    """A run is one endless epoch, so it needs a length and validations unless the user set them."""
    if trainer.max_steps == -1:
        trainer.fit_loop.epoch_loop.max_steps = max_steps
    if not hasattr(trainer, "val_check_interval"):  # Lightning keeps a time elsewhere
        if trainer.world_size > 1:
            raise ValueError(
                "val_check_interval is a time, at which the ranks would validate after different "
                "iterations and wait for each other. Give a number of iterations."
            )
    elif isinstance(trainer.val_check_interval, float):
        often = interval(trainer.max_steps, VALIDATIONS)
        share = round(trainer.val_check_interval * trainer.max_steps)
        trainer.val_check_interval = often if trainer.val_check_interval == 1 else max(share, 1)
