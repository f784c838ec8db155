# What the scripts here share. They set $work, an empty folder.

# Compiling is most of the tests' time, so all the steps share what any of them compiles.
export DRBART_CACHE="$work"
export JAX_COMPILATION_CACHE_DIR="$work/compiled" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.05
unset PYTHONDONTWRITEBYTECODE
python3 -m venv "$work/uv" && "$work/uv/bin/pip" install -q uv
uv="$work/uv/bin/uv"

step() { echo "== $1, after $SECONDS s"; }

# The interpreter of this version: from PATH, from pyenv, or fetched by uv.
find_python() {
    local where='import sys; print(sys.executable)'
    "python$1" -c "$where" 2>/dev/null && return
    PYENV_VERSION=$(pyenv latest "$1" 2>/dev/null) pyenv exec python -c "$where" 2>/dev/null && return
    "$uv" python install "$1" >&2 && "$uv" python find "$1"
}
