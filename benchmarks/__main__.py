"""Run the benchmarks whose names contain any of the given words, and print Markdown tables."""

import sys
from importlib import import_module

from benchmarks.measure import print_table

MODULES = [
    "footage",
    "patch_texture",
    "gaussian",
    "prediction",
    "patches",
    "latent",
    "between",
    "auto",
    "training",
]


def main(words: list[str]) -> None:
    for module in MODULES:
        for benchmark in import_module(f"benchmarks.{module}").BENCHMARKS:
            name = f"{module}.{benchmark.__name__}"
            if not words or any(word in name for word in words):
                print(f"\n## {name}\n\n{benchmark.__doc__}\n")
                print_table(benchmark())


if __name__ == "__main__":
    main(sys.argv[1:])
