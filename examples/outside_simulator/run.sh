#!/bin/sh
# Sample, simulate and analyse, in the given folder or a temporary one: sh run.sh [FOLDER]
set -eu
here=$(cd "$(dirname "$0")" && pwd)
folder=${1:-$(mktemp -d)}
mkdir -p "$folder"
cd "$folder"

torchsa sample sobol "$here/problem.toml" -n 1024 --seed 1 --run-ids -o x.csv
python "$here/simulator.py" x.csv > y.csv
torchsa analyze x.csv y.csv -o result.json --csv indices.csv
echo "The files are in $folder."
