"""Run the benchmarks and write the results into the docs.

`python -m benchmarks` runs every benchmark that the docs show. Given words, it runs only those
whose names contain one, and keeps the last results of the others. `python -m benchmarks page` only
writes the docs. With `--device cuda` and no words, it prints the report on batches, which needs no
clips and no download.
"""

import os
import sys
from argparse import ArgumentParser

from benchmarks import batches, page


def main() -> None:
    parser = ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("words", nargs="*", help="run the benchmarks whose names contain one")
    parser.add_argument("--device", default="cpu", help="the device that torchdt runs on")
    arguments = parser.parse_args()
    if sys.platform != "linux":
        parser.error("the benchmarks need Linux, since they read peak memory from /proc")
    os.environ["TORCHDT_DEVICE"] = arguments.device  # so that subprocesses inherit it
    words, usual = arguments.words, [*page.published(), *page.PRINTED]
    if arguments.device != "cpu" and not words:
        usual = [batches.report]
    known = {page.name_of(b): b for b in ([*usual, *page.ON_REQUEST] if words else usual)}
    for word in words:
        if word != "page" and not any(word in name for name in known):
            parser.error(f"no benchmark is named {word}; there are {', '.join(known)}")
    chosen = [b for name, b in known.items() if not words or any(x in name for x in words)]
    page.write({benchmark: page.run(benchmark) for benchmark in chosen})


if __name__ == "__main__":
    main()
