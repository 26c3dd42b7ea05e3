"""Prints the score of a run of mutmut by file, and writes out the surviving mutants. hack/mutate.sh runs it."""

import sys
from collections import Counter
from pathlib import Path

from mutmut.mutation.data import SourceFileMutationData
from mutmut.mutation.diff_apply import get_diff_for_mutant
from mutmut.stats import status_by_exit_code
from mutmut.utils.file_utils import walk_mutatable_files

LEAST_PERCENT = 90


def main() -> int:
    everything, killed, survivors = Counter[str](), Counter[str](), []
    for path in sorted(walk_mutatable_files()):
        results = SourceFileMutationData(path=path)
        results.load()
        for name, exit_code in results.exit_code_by_key.items():
            places = [str(path).removeprefix("src/saml_operator/"), "all"]
            everything.update(places)
            if status_by_exit_code[exit_code] in ("killed", "timeout"):
                killed.update(places)
            else:
                survivors.append(f"# {name}\n{get_diff_for_mutant(name, path=path)}\n")
    Path("survivors.diff").write_text("".join(survivors))
    for place in sorted(everything, key=lambda each: each == "all"):
        print(f"{killed[place] / everything[place]:6.1%} {killed[place]:5} of {everything[place]:5}  {place}")
    return 0 if 100 * killed["all"] >= LEAST_PERCENT * everything["all"] else 1


if __name__ == "__main__":
    sys.exit(main())
