"""A callback that writes down what each rank holds."""

import os
from pathlib import Path

import torch
from lightning.pytorch import Callback


class Spy(Callback):
    def on_train_start(self, trainer, module):
        Path(f"pid_{trainer.global_rank}").write_text(str(os.getpid()))

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        if trainer.global_step == trainer.max_steps:
            scores = trainer.callback_metrics
            held = {
                "starts": batch.critic.starts,
                "weights": module.state_dict(),
                "optimizers": [optimizer.state_dict()["state"] for optimizer in trainer.optimizers],
                "scales": module.scales.as_dict(),
                "loss": outputs["td"],
                "error": scores.get("val/value_error", scores["val/residual"]),
            }
            torch.save(held, f"rank_{trainer.global_rank}.pt")
