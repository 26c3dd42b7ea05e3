#!/usr/bin/env bash
# Runs mutmut on the code that decides who gets in, and prints the score. Its arguments go to `mutmut run`.
# pyproject.toml names that code and its tests. The surviving mutants are written to .mutate/survivors.diff.
set -euo pipefail
cd "$(dirname "$0")/.."
bin=$PWD/.venv/bin

# mutmut takes a module's name from its path below src/.
rm -rf .mutate/{src,tests,hack}
mkdir -p .mutate
cp -a operator .mutate/src
cp -a tests hack pyproject.toml .mutate
cd .mutate
# Its results do not notice a changed test. With arguments, those of the other mutants are kept.
[ $# != 0 ] || rm -rf mutants

"$bin/mutmut" run "$@" >run.log || { tail -40 run.log; exit 1; }
"$bin/python" hack/devtools/mutants.py
