"""The scoreboard's commands. Run them at the top of a checkout."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LIMIT, FRESH_LIMIT = 1800.0, 120.0  # CPU seconds


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    commands = top.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="Solve entries, and add their results to a file.")
    run.add_argument("names", nargs="*", help="Names or kinds of entries, with * for any letters.")
    run.add_argument("--fresh", type=int, metavar="SEED", help="Draw problems from this seed.")
    run.add_argument("--further", action="store_true", help="Draw jumps, games and the like.")
    run.add_argument("--count", type=int, default=20, help="How many to draw.")
    run.add_argument("--seeds", type=int, nargs="+", default=[11], help="The solver's own.")
    run.add_argument("--effort", default="default", choices=["quick", "default", "precise"])
    run.add_argument("--stages", action="store_true", help="Also check two unfinished solutions.")
    run.add_argument(
        "--limit",
        type=float,
        help=f"CPU seconds for a fit and its check: {LIMIT:g}, or {FRESH_LIMIT:g} if it is drawn.",
    )
    run.add_argument("--jobs", type=int, default=os.cpu_count(), help="How many at once.")
    run.add_argument("--commit", help="Score the package of this commit, not the checkout's.")
    run.add_argument("--output", type=Path, default=Path("mlruns/score.jsonl"))
    commands.add_parser("list", help="Name the entries of each kind.")
    commands.add_parser("show", help="Sum up a file.").add_argument("file", type=Path)
    compare = commands.add_parser("compare", help="Say what changed from one file to another.")
    compare.add_argument("before", type=Path)
    compare.add_argument("after", type=Path)
    commands.add_parser("docs", help="Write the manual's tables from benchmarks/results.")
    return top


def git(*arguments: str) -> bytes:
    done = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
    if done.returncode:
        raise ValueError(done.stderr.decode(errors="replace").strip())
    return done.stdout


def score(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        # The last commit that changed the package names the engine.
        commit = options.commit or "HEAD"
        engine = git("log", "-1", "--format=%h", commit, "--", "hjb_lightning").decode().strip()
        if options.commit:
            engine = git("rev-parse", "--short", commit).decode().strip()
            package = git("archive", commit, "hjb_lightning")
            subprocess.run(["tar", "-x", "-C", folder], input=package, check=True)
            sys.path.insert(0, folder)
            # The workers' server finds it in the same way.
            os.environ |= {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "PYTHONSAFEPATH": "1"}
        elif changes := git("diff", "HEAD", "--", "hjb_lightning"):
            engine += f"+{zlib.crc32(changes):08x}"

        from benchmarks import registry, reports, running

        names = registry.select(options.names or ["*"] * (options.fresh is None))
        if options.fresh is not None:
            family = "further" if options.further else "fresh"
            names += [f"{family}_{options.fresh}_{number}" for number in range(options.count)]
        jobs = [
            running.Job(name, seed, options.effort, options.limit or limit, options.stages)
            for name in names
            for limit in [FRESH_LIMIT if name.startswith(("fresh_", "further_")) else LIMIT]
            for seed in options.seeds
        ]
        running.run(
            jobs,
            options.output,
            engine,
            options.jobs,
            lambda result: print(reports.line(result), flush=True),
        )
        wanted = {job[:3] for job in jobs}
        results = [one for one in running.read(options.output) if running.key_of(one) in wanted]
        print(f"\n{reports.summary(results)}\n\nThe results are in {options.output}.")


def main(arguments: list[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        if options.command == "run":
            score(options)
            return 0
        from benchmarks import manual, registry, reports, running

        if options.command == "list":
            for kind, entries in itertools.groupby(registry.fixed().values(), lambda one: one.kind):
                print(f"{kind}: {' '.join(entry.name for entry in entries)}")
        elif options.command == "show":
            print(reports.summary(running.read(options.file)))
        elif options.command == "compare":
            print(reports.comparison(running.read(options.before), running.read(options.after)))
        else:
            manual.write(ROOT)
    except (ValueError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
