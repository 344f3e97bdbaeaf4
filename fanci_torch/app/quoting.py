"""Paths on the command line."""

import re

_PATH_KEY = re.compile(r"[+]*[\w.]*\b(path|dir|resume|init_from|follow|orbitals|state|target|constraints)")


def quote_paths(argument: str) -> str:
    """Hydra's grammar refuses accents and brackets outside quotes, and users should not have to know that."""
    key, _, value = argument.partition("=")
    if not _PATH_KEY.fullmatch(key) or re.match(r"['\"\[{]|(choice|glob)\(", value) or re.search(r"\$\{|\\", value):
        return argument
    parts = [
        part.replace("'", r"\'").join("''") if re.search(r"[^\w\s./:+-]", part, re.ASCII) else part
        for part in value.split(",")
    ]
    return f"{key}={','.join(parts)}" if value else argument
