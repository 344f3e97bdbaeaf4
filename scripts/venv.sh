# Sourced by the other scripts. Sets $root and $venv; `ensure_venv [EXTRA]` makes .venv if it is missing or stale.
venv="$root/.venv"
# Modules are compiled as they are first imported, which is much quicker than compiling all that is installed.
unset PYTHONDONTWRITEBYTECODE

find_python() {
  local candidate
  for candidate in ${PYTHON:-python3.11 python3.12 python3.13 python3}; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "fanci-torch needs Python 3.11 or newer. Install it, or set PYTHON to its path." >&2
  return 1
}

# The path is part of the fingerprint because a virtual environment cannot be moved.
fingerprint() { { echo "$root"; cat "$root/pyproject.toml" "$root/constraints.txt"; } | cksum; }

is_current() { [ -x "$venv/bin/python" ] && [ "$(cat "$venv/.installed-$1" 2>/dev/null)" = "$(fingerprint)" ]; }

ensure_venv() {
  local extra="${1:-dev}" python constraints=constraints.txt
  # The peers conflict with the pinned test tools.
  if [ "$extra" = bench ]; then venv="$root/.venv-bench"; fi
  is_current "$extra" && return
  (
    if command -v flock >/dev/null; then flock 9; fi
    is_current "$extra" && exit
    echo "Installing fanci-torch[$extra] into $venv; this takes a few minutes, once." >&2
    if ! [ -x "$venv/bin/python" ]; then
      python="$(find_python)"
      "$python" -m venv --clear "$venv"
    fi
    cd "$root"
    if [ "$extra" = bench ]; then
      constraints="$venv/constraints.txt"
      grep -iE '^(llvmlite|numba|numpy|pyscf|qc-pyci|scipy|torch)==' constraints.txt >"$constraints"
    fi
    if ! "$venv/bin/python" -m pip install --no-compile -c "$constraints" -e ".[$extra]" >"$venv/install.log" 2>&1; then
      tail -n 20 "$venv/install.log" >&2
      echo "The installation failed; the whole log is in $venv/install.log." >&2
      exit 1
    fi
    "$venv/bin/python" -c "import matplotlib.figure, pyscf.__all__, sympy" &
    "$venv/bin/python" -c "import fanci_torch.app.cli, fanci_torch.systems, torch._dynamo"
    wait $!
    fingerprint >"$venv/.installed-$extra"
  ) 9>"$root/.venv.lock"
}
