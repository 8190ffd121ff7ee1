# Sourced by the other scripts: makes or refreshes .venv in the checkout, and activates it.
# It expects $root, the checkout, and $extras, such as "mpich,test".

fail() {
    echo "parsmenkf: error: $*" >&2
    exit 1
}

find_python() {
    for python in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11}; do
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && return
    done
    fail "Python 3.11 or later was not found. Install it, or name it in the variable PYTHON."
}

# In the default editable mode, Python started beside a clone named parsmenkf would import that folder.
install() {
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        --config-settings editable_mode=compat --editable "${root}[$extras]" "$@" >&2
}

venv=$root/.venv
stamp=$venv/installed
# The extras come last, so that an installation with more of them serves too.
wanted="$root $(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum) $extras"
if ! grep -qsF "$wanted" "$stamp"; then
    echo "parsmenkf: installing into $venv. This happens once, and takes about a minute." >&2
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        find_python
        "$python" -m venv "$venv" >&2 ||
            fail "$python cannot make a virtual environment. On Debian or Ubuntu, install python3-venv."
    fi
    # The tested versions may have no wheels for a newer Python. The newest releases are the second choice.
    install --only-binary :all: --no-binary veros --constraint "$root/constraints.txt" || install ||
        fail "The installation failed. See pip's messages above, and run this again."
    "$venv/bin/python" -m compileall -q "$root/parsmenkf" >&2 || true # once, and not on every rank
    echo "$wanted" >"$stamp"
fi
export VIRTUAL_ENV="$venv" PATH="$venv/bin:$PATH"
