# Sourced by the measuring scripts, which take DATA and OUT. They continue where they stopped.
set -euo pipefail
data="${1:?give DATA}" out="${2:?give OUT}"
scripts="$(dirname "${BASH_SOURCE[0]}")/.."
sep() { "${LIGHTNING_SEP:-$scripts/run}" "$@"; }
python() { "${LIGHTNING_SEP_PYTHON:-$scripts/../.venv/bin/python}" "$@"; }
paper() { python "$scripts/papers/$1.py" "${@:2}"; }
