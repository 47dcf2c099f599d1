"""`fit`: solve a problem and track the run."""

import sys
from dataclasses import replace
from importlib import import_module

from hjb_lightning.cli.fit_options import fit_help
from hjb_lightning.support.garbage import short_collections, without_collections


def main(arguments: list[str]) -> int:
    if "-h" in arguments or "--help" in arguments:
        print(fit_help(), end="")
        return 0

    with without_collections():
        from hjb_lightning.cli.keys import public_path
        from hjb_lightning.cli.program import Program
        from hjb_lightning.support import machine
        from hjb_lightning.training.callbacks.survival import Stopped
        from hjb_lightning.training.fit import fit
        from hjb_lightning.verify.verdict import FINDINGS

        import_module("torch._dynamo")  # which the first optimiser would import

    # This process is the command's own, unlike that of a program which calls `solve`.
    machine.keep_freed_memory()
    program = Program(arguments)
    module, settings = program.model, program.config_init
    if program.has_seed:
        module.request = replace(module.request, seed=int(settings.seed_everything))
    try:
        with short_collections():
            solution = fit(
                module,
                dict(vars(settings.trainer)),
                settings.check,
                settings.run_name,
                settings.ckpt_path,
                public_path(program.parser.dump(program.config, skip_unset=True)),
            )
    except Stopped as stop:
        return 128 + stop.number
    if solution.report and not solution.report.ok:
        print(f"Warning: the check {FINDINGS[solution.report.verdict]}.", file=sys.stderr)
    return 0
