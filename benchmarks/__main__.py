"""Run the benchmarks and write the figures into the docs.

`python -m benchmarks` runs all that the docs show. With words, it runs those whose names contain
one, and keeps the others' last results. `python -m benchmarks page` only writes the docs.
"""

import sys

from benchmarks import page


def main(words: list[str]) -> None:
    usual = [*page.published(), *page.PRINTED]
    for benchmark in [*usual, *page.ON_REQUEST] if words else usual:
        if not words or any(word in page.name_of(benchmark) for word in words):
            page.run(benchmark)
    page.write()


if __name__ == "__main__":
    main(sys.argv[1:])
