#!/bin/sh
# Print the newest Python 3.11+ that runs and can make a virtual environment, from PATH and pyenv.
# An argument such as 3.11 asks for that version.
wanted=${1:-}
pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}
{
    ls "$pyenv_root"/versions/3.1[1-9]*/bin/python3 2>/dev/null
    for minor in .19 .18 .17 .16 .15 .14 .13 .12 .11 ""; do command -v "python3$minor"; done
} | while IFS= read -r python; do
    "$python" -c '
import ensurepip, ssl, sys, venv
v = sys.version_info
if v >= (3, 11) and v.releaselevel == "final" and sys.argv[1] in ("", "%d.%d" % v[:2]):
    print("%03d%03d" % (v.minor, v.micro), sys.executable)' "$wanted" 2>/dev/null </dev/null
done | sort | tail -n 1 | cut -d " " -f 2-
