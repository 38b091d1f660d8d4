#!/usr/bin/env bash
# Installs a built wheel outside the checkout and trains with it. Given a pip requirement, such as
# git+file:///path/to/checkout, it installs that instead. Dependencies are borrowed from .venv.
set -euo pipefail
cd "$(dirname "$0")/.."
python="$PWD/.venv/bin/python"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

"$python" -m pip wheel --quiet --no-deps --wheel-dir "$scratch" "${1:-.}"
"$python" -m venv --without-pip "$scratch/env"
packages='import sysconfig; print(sysconfig.get_path("purelib"))'
"$python" -m pip --python "$scratch/env/bin/python" install --quiet --no-deps "$scratch"/*.whl
"$python" -c "$packages" > "$("$scratch/env/bin/python" -c "$packages")/borrowed.pth"

cd "$scratch"
env/bin/python -c 'import sys, torchem; assert torchem.__file__.startswith(sys.prefix)'
env/bin/torchem train dataset=robot_arm trainer.progress=false output_dir=run
test -s run/report.html
