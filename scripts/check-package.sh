#!/bin/sh
# Install from a built wheel, and from the last commit by its git URL, and run the demo outside the checkout with each.
set -eu
checkout=$(pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"$1" -m venv "$scratch/venv"
python=$scratch/venv/bin/python
"$python" -m pip wheel -q --no-deps -w "$scratch" .
cp scripts/demo.py "$scratch"
cd "$scratch"
for source in bayesfrail-*.whl "git+file://$checkout"; do
    "$python" -m pip install -q "$source"
    "$python" demo.py out
    test -s out/check.png
    venv/bin/bayesfrail --version
    "$python" -m pip uninstall -q -y bayesfrail
    rm -r out
done
