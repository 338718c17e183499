# Sourced by the other scripts. `enter_environment EXTRAS` makes a virtual environment for $PYTHON in the
# checkout, installs jaxglob into it with those extras at the versions in constraints.txt, and activates it.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# Packages are installed without bytecode, which is then written as they are first used.
unset PYTHONDONTWRITEBYTECODE

enter_environment() {
    local python="${PYTHON:-python3}" version
    version="$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')"
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "jaxglob needs Python 3.11 or later, but $python is $version. Set PYTHON to another." >&2
        exit 1
    fi
    local folder=".venv-$version"
    local installed="$folder/installed-${1:-base}"
    [ -x "$folder/bin/pip" ] || "$python" -m venv "$folder"
    if ! cat pyproject.toml constraints.txt | cmp -s - "$installed"; then
        echo "Installing into $folder" >&2
        "$folder/bin/python" -m pip install --quiet --no-compile --constraint constraints.txt --editable ".${1:+[$1]}"
        cat pyproject.toml constraints.txt >"$installed"
    fi
    source "$folder/bin/activate"
}
