"""The text of `fit --help`. Reading it off the parser would take seconds of imports.

A test holds it to the parser's options and their choices.
"""

import argparse

from hjb_lightning.cli import COMMANDS

LEARNER = {
    "paths": "The batch size K, on each rank.",
    "steps": "The number of steps N on a path.",
    "starts": "Where paths begin. One of Mixed, Uniform.",
    "step_rule": "The size of a step. One of AdaptiveStep, NaiveStep, ScaledStep.",
    "exit_rule": "What happens at the boundary. One of FairWalk, LastInside, RootCrossing, "
    "SegmentCrossing.",
    "increments": "The law of the Brownian increments. One of Bounded, Normal, Signs.",
    "network": "The network's shape. One of Deep, Gated, Residual, Timed, Wide.",
    "optimizer": "The optimiser. One of Adam, GaussNewton, Regression, Soap.",
    "compiled": "true compiles the paths' steps, for long runs of gradient steps.",
}
OPTIONS = {
    "config": "A YAML file, or a shipped name such as lqr_5d or paper/lqr_5d.",
    "print_config": "Print the config that the other options add up to, and exit.",
    "seed_everything": "The seed; 0 by default.",
    "ckpt_path": "Resume from this checkpoint; 'last' is the newest that fits the other options.",
    "check": "End with the check. By default, if the problem has no exact solution.",
    "run_name": "The run's name in MLflow.",
    "model.problem": "The problem's class. Its arguments follow, as in --model.problem.dim 10.",
    "model.method": "The solver. One of least_squares, gradient, paper.",
    "model.effort": "How long to train. One of quick, default, precise.",
    "model.tolerance": "Stop once the check puts V's relative error under this.",
    "model.policy": "The import path of your own policy, whose cost is then V.",
    "model.start_from": "A solution file or a run id to go on from, as after a small change.",
    "model.learn": "A diagnostic: critic uses the problem's exact_control, and actor its "
    "exact_value. One of both, critic, actor.",
    "model.normalize": "false leaves the networks' inputs and outputs in raw units.",
    **{f"model.critic.{name}": text for name, text in LEARNER.items()},
    "model.critic.loss": "The temporal-difference loss. One of LSTD, VRLSTD, ItoTD, PointResidual.",
    "model.critic.gradient_network": "Give ∇V a network G of its own, for VRLSTD: true for "
    "the shape of V's, or Gated or Residual.",
    **{f"model.actor.{name}": text for name, text in LEARNER.items()},
    "model.actor.loss": "The policy's loss. One of BestResponse, HamiltonianDescent, "
    "PathGradient, VRPathGradient.",
    "model.actor.head": "How the network's output becomes a control. One of Penalty, Projection, "
    "UnitBall.",
    "trainer.max_steps": "The number of iterations. By default, until the run gains no more.",
    "trainer.accelerator": "cpu or cuda.",
    "trainer.devices": "The number of processes or GPUs on each node; 1 by default.",
    "trainer.num_nodes": "The number of machines.",
    "trainer.strategy": "ddp, to train on several devices.",
    "trainer.precision": "32-true or 64-true. By default it follows from the problem.",
    "trainer.logger": "false turns MLflow off.",
    "trainer.default_root_dir": "The folder or URL for checkpoints; mlruns by default.",
    "trainer.enable_progress_bar": "false hides the progress bar.",
}


def fit_help() -> str:
    parser = argparse.ArgumentParser(
        "hjb-lightning fit",
        "%(prog)s --config NAME_OR_FILE [options]",
        f"{COMMANDS['fit']} Every other option of Lightning's Trainer is taken as --trainer.NAME.",
        "An option that is left out follows from probing the problem. See docs/settings.md.",
    )
    for name, text in OPTIONS.items():
        if name == "print_config":
            parser.add_argument(f"--{name}", help=text, action="store_true")
        else:
            parser.add_argument(f"--{name}", help=text, metavar="X")
    return parser.format_help()
