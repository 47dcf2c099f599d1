"""Runs of entries, each in a process of its own on one thread, and the file of their results."""

import json
import os
import resource
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib.util import find_spec
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import LambdaCallback

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Entry, Lap, Truth
from hjb_lightning.support import files, machine

Result = dict[str, Any]
OUTCOMES = (
    "right, called good",
    "right, called poor",
    "wrong, flagged",
    "wrong, called good",
    "refused",
)
STAGES = 0.03, 0.3  # of a run's iterations, at which `stages` also asks the check


class Job(NamedTuple):
    name: str
    seed: int
    effort: str
    limit: float  # CPU seconds, for the fit and its check
    stages: bool = False


def key_of(result: Result) -> tuple[str, int, str]:
    return result["name"], result["seed"], result["effort"]


def outcome(right: bool, verdict: str) -> str:
    """Any verdict but good is a flag."""
    return OUTCOMES[(0 if verdict == "good" else 1) if right else (3 if verdict == "good" else 2)]


def read(path: Path) -> list[Result]:
    return [json.loads(line) for line in path.read_text("utf-8").splitlines() if line.strip()]


def run(
    jobs: list[Job], path: Path, engine: str, workers: int, show: Callable[[Result], None]
) -> None:
    """Add to the file what it lacks of these. It is whole after each result, so a run resumes."""
    results = read(path) if path.exists() else []
    if others := {result["engine"] for result in results} - {engine}:
        raise ValueError(
            f"{path} holds results of {others.pop()}, and this is {engine}. Name another --output."
        )
    done = set(map(key_of, results))
    context = get_context("forkserver")  # so that the imports are paid for once
    context.set_forkserver_preload(
        ["benchmarks.running", "hjb_lightning.training.solve", "torch._dynamo"]
    )
    shared = {"engine": engine, "machine": f"{machine.processor()}; torch {torch.__version__}"}
    pool = ThreadPoolExecutor(workers)
    try:
        waiting = [pool.submit(_apart, context, job) for job in jobs if job[:3] not in done]
        for finished in as_completed(waiting):
            results.append(finished.result() | shared)
            with files.replacing(path) as scratch:
                lines = (json.dumps(one, ensure_ascii=False) for one in sorted(results, key=key_of))
                scratch.write_text("".join(f"{line}\n" for line in lines), "utf-8")
            show(results[-1])
    finally:
        pool.shutdown(cancel_futures=True)


def _apart(context: Any, job: Job) -> Result:
    """A crash, or the end of its time, costs one result and not the run."""
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(job, theirs))
    process.start()
    theirs.close()
    result: Result = {}
    try:
        while True:
            result |= ours.recv()
    except EOFError:
        process.join()
    if "outcome" in result:
        return result
    if not result or process.exitcode > 0 or process.exitcode == -signal.SIGINT:
        raise RuntimeError(f"The run of {job.name} broke off outside the solver.")
    if process.exitcode == -signal.SIGPROF:
        return result | _refusal(f"Not finished in {job.limit:g} s.") | {"seconds": job.limit}
    return result | _refusal(f"The process died of signal {-process.exitcode}.")


def _refusal(reason: str) -> Result:
    return {"outcome": OUTCOMES[4], "reason": reason}


def _work(job: Job, pipe: Connection) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for part in measure(registry.find(job.name), job):
        pipe.send(part)


def measure(entry: Entry, job: Job) -> Iterator[Result]:
    """The result, in parts: each holds what is known by then."""
    head = {"name": job.name, "kind": entry.kind, "seed": job.seed, "effort": job.effort}
    head |= entry.notes | {"target": list(entry.target)}
    try:
        problem = entry.problem()
    except (TypeError, ValueError) as error:
        yield head | _refusal(str(error))
        return
    yield head | {"states": problem.domain.dim}

    kept: list[tuple[float, hjb.Solution]] = []
    watch = LambdaCallback(
        on_train_batch_end=lambda _, module, *rest: kept.append(
            (time.process_time() - start, module.solution)
        )
    )
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, job.limit)  # its signal ends the process
    try:
        solution = hjb.solve(
            problem,
            seed=job.seed,
            effort=job.effort,
            check=False,
            logger=False,
            enable_progress_bar=False,
            callbacks=[watch] if job.stages or entry.rival else [],
        )
        fitted = time.process_time()
        report = solution.check()
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error)[:300]}"
        # With no finite answer, to say so is right.
        words = "infinite", "no minimum", "Hamiltonian is unbounded"
        named = isinstance(error, ValueError) and any(word in reason for word in words)
        apt = entry.truth is None and named
        found = _refusal(reason) | ({"outcome": OUTCOMES[0]} if apt else {})
        yield found | {"seconds": time.process_time() - start}
        return
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (
        1 + (sys.platform == "darwin")
    )
    found = {
        "seconds": time.process_time() - start,
        "fit_seconds": fitted - start,
        "megabytes": peak,
    }
    truth = entry.truth and Truth(*entry.truth(problem))  # a fault here is the scoreboard's own
    found |= _judged(entry, truth, solution, report)
    if job.stages:
        early = (kept[max(round(share * len(kept)), 1) - 1][1] for share in STAGES)
        found["stages"] = [_judged(entry, truth, one, one.check()) for one in early]
    if entry.rival and find_spec(entry.rival.module):
        found["rival"] = entry.rival.name
        found["laps"] = [Lap(seconds, *entry.errors(one, truth)) for seconds, one in kept]
        found["rival_laps"] = entry.rival.race(problem, truth, job.seed)
    yield found


def _judged(entry: Entry, truth: Truth | None, solution: hjb.Solution, report: Any) -> Result:
    errors = entry.errors(solution, truth) if truth else (None, None)
    return {
        "value_error": errors[0],
        "control_error": errors[1],
        "verdict": report.verdict,
        "value_estimate": max(report.value_error, report.average_error or 0.0),
        "control_estimate": report.wrong_side if entry.jumps else report.control_error,
        "outcome": outcome(bool(truth) and entry.is_right(*errors), report.verdict),
    }
