"""The module under a Trainer of the user's own, with Lightning's stock parts."""

import csv
from pathlib import Path

import pytest
import torch
import yaml
from helpers import quick_solve, run, same_weights
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hjb_lightning as hjb
from hjb_lightning.benchmarks import LQR, Ridges

X = [0.3, -0.2]


def fitted(module=None, ckpt_path=None, **options):
    module = module or hjb.ActorCritic(LQR(2))
    trainer = Trainer(**{"accelerator": "cpu", "logger": False, "max_steps": 30} | options)
    trainer.fit(module, ckpt_path=ckpt_path)
    return module


def by_solve(problem, **options):
    quick_solve(problem, iterations=options.pop("max_steps", 30), **options)


def by_trainer(problem, **options):
    fitted(hjb.ActorCritic(problem), **options)


both_ways = pytest.mark.parametrize("fit", [by_trainer, by_solve], ids=["Trainer", "solve"])


def test_a_plain_trainer_gives_what_solve_gives():
    module, expected = fitted(), quick_solve(LQR(2), iterations=30).value(X)
    assert module.solution.value(X) == module.solution().value(X) == expected
    (path,) = Path("checkpoints").iterdir()
    loaded = hjb.ActorCritic.load_from_checkpoint(path, problem=LQR(2))
    assert loaded.solution.value(X) == hjb.load(path).value(X) == expected
    (scores,) = Trainer(accelerator="cpu", logger=False).validate(loaded)
    assert scores["val/gradient_error"] == pytest.approx(
        module.curves.latest()["val/gradient_error"]
    )
    with pytest.raises(ValueError, match=r"problem\.q is 2"):
        hjb.ActorCritic.load_from_checkpoint(path, problem=LQR(2, q=2.0))
    with pytest.raises(ValueError, match="no solution yet"):
        hjb.ActorCritic(LQR(2)).solution.value(X)


def test_the_trainers_precision_and_lightnings_seed_are_followed(monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "5")
    expected = quick_solve(LQR(2), iterations=30, seed=5, precision="64-true").value(X)
    assert fitted(precision="64-true").solution.value(X) == expected
    with pytest.raises(ValueError, match="half precision"):
        fitted(precision="bf16-mixed")


@pytest.mark.parametrize("when", [{"every_n_train_steps": 7}, {}], ids=["step", "validation"])
def test_resuming_from_a_stock_checkpoint_is_exact(when):
    straight = fitted(callbacks=[ModelCheckpoint("all", "{step}", save_top_k=-1, **when)])
    resumed = fitted(ckpt_path=f"all/step={14 if when else 20}.ckpt")
    assert same_weights(resumed.state_dict(), straight.state_dict())
    assert resumed.curves.history == straight.curves.history


@both_ways
@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.slow
def test_a_monitored_checkpoint_is_the_best_one(fit, weights_only):
    # The worst error, so that the best is not also the last.
    keeper = ModelCheckpoint(
        "best", monitor="val/value_error", mode="max", save_weights_only=weights_only
    )
    seen = {}
    watch = LambdaCallback(
        on_validation_end=lambda trainer, module: seen.update(
            {trainer.callback_metrics["val/value_error"].item(): module.solution.value(X)}
        )
    )
    fit(Ridges(2), callbacks=[keeper, watch], max_steps=35, num_sanity_val_steps=0)
    assert len(seen) == 4 and max(seen) != list(seen)[-1]
    path = keeper.best_model_path
    loaded = hjb.ActorCritic.load_from_checkpoint(path, problem=Ridges(2))
    assert hjb.load(path).value(X) == loaded.solution.value(X) == seen[max(seen)]
    if weights_only:
        with pytest.raises(ValueError, match="holds weights only"):
            quick_solve(Ridges(2), ckpt_path=path)


def test_early_stopping_ends_a_plain_fit():
    stopper = EarlyStopping("val/value_error", min_delta=1e6, patience=1)
    assert fitted(callbacks=[stopper], max_steps=100).global_step == 20


@both_ways
def test_stock_loggers_get_parameters_metrics_and_figures(fit):
    table, board = CSVLogger("csv"), TensorBoardLogger("board")
    fit(LQR(2), logger=[table, board], log_every_n_steps=15)
    for logger in table, board:
        parameters = yaml.safe_load(Path(logger.log_dir, "hparams.yaml").read_text())
        assert parameters["max_steps"] == "30" and "scales.rate" in parameters
    with Path(table.log_dir, "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["step"] for row in rows if row["val/value_error"]] == ["10", "20", "30"]
    assert [row["step"] for row in rows if row["train/td_loss"]] == ["15", "30"]
    assert Path(table.log_dir, "figures", "error_curves.png").read_bytes().startswith(b"\x89PNG")
    assert "figures/error_curves" in EventAccumulator(board.log_dir).Reload().Tags()["images"]


@pytest.mark.slow
def test_the_profiler_prints_its_table():
    flags = "--trainer.max_steps=2", "--trainer.logger=false", "--trainer.profiler=simple"
    done = run("fit", "--config=lqr_5d", *flags)
    assert "run_training_batch" in done.stdout + done.stderr


def test_a_loaded_module_trains_on_in_float64():
    fitted(max_steps=10)
    module = hjb.ActorCritic.load_from_checkpoint(
        next(Path("checkpoints").iterdir()), problem=LQR(2)
    )
    before = module.solution.value(X)
    fitted(module, max_steps=3, precision="64-true")
    assert module.solution.snapshot.dtype == torch.float64 and module.solution.value(X) != before
