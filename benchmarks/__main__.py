"""Run benchmarks, and rewrite their sections of docs/benchmarks.md."""

import argparse
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import torch

import benchmarks
from benchmarks.harness import REGISTRY, Benchmark
from torchrestore.io import atomic_path

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def section(benchmark: Benchmark) -> str:
    with torch.no_grad():
        rows = [("Measure", "Result", "Beside", "Target"), ("---",) * 4, *benchmark.run()]
    table = "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in rows)
    method = inspect.getdoc(benchmark.run)
    return (
        f"### {benchmark.title}\n\n{method} (`python -m benchmarks {benchmark.name}`)\n\n{table}\n"
    )


def write(title: str, text: str) -> None:
    head, *old = re.split(r"^(?=### )", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE)
    sections = {part.splitlines()[0][4:]: part.rstrip() + "\n" for part in old} | {title: text}
    order = [benchmark.title for benchmark in REGISTRY.values()]
    order += [name for name in sections if name not in order]
    body = "\n".join(sections[name] for name in order if name in sections)
    with atomic_path(PAGE) as partial:
        partial.write_text(head + body, encoding="utf-8")


def main() -> None:
    for module in pkgutil.iter_modules(benchmarks.__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"benchmarks.{module.name}")
    parser = argparse.ArgumentParser(description=__doc__, epilog="names: " + " ".join(REGISTRY))
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--timed", action="store_true", help="only those that need an idle machine")
    parser.add_argument("--write", action="store_true", help=f"update {PAGE.name}")
    args = parser.parse_args()
    if unknown := set(args.names) - set(REGISTRY):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    for benchmark in map(REGISTRY.get, args.names or REGISTRY):
        if args.timed and not benchmark.timed:
            continue
        text = section(benchmark)
        print(text, flush=True)
        if args.write:
            write(benchmark.title, text)


if __name__ == "__main__":
    main()
