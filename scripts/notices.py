#!/usr/bin/env python3
"""Prints the licences and notices of every crate that is linked into tagpush, taken from the crates' sources."""

import json
import re
import subprocess
from collections import defaultdict
from pathlib import Path

NOTICE = re.compile(r"(licen[cs]e|copying|copyright|notice|unlicense)([-_.].*)?", re.IGNORECASE)
# The search goes this many folders deep, to reach the C libraries that some crates bundle.
DEPTH = 2


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked", "--features", "cluster"]
    return subprocess.run(command, cwd=Path(__file__).parents[1], check=True, stdout=subprocess.PIPE, text=True).stdout


def notices(folder: Path) -> list[Path]:
    paths = (path for depth in range(DEPTH + 1) for path in folder.glob("*/" * depth + "*"))
    return sorted(path for path in paths if NOTICE.fullmatch(path.name) and path.is_file() and path.suffix != ".rs")


def main() -> None:
    tree = cargo("tree", "--edges", "normal,no-proc-macro", "--prefix", "none", "--format", "{p}")
    linked = {" ".join(line.split()[:2]) for line in tree.splitlines()[1:]}
    host = subprocess.run(["rustc", "--print", "host-tuple"], check=True, stdout=subprocess.PIPE, text=True).stdout
    packages = json.loads(cargo("metadata", "--format-version", "1", "--filter-platform", host.strip()))["packages"]
    users: dict[str, list[str]] = defaultdict(list)
    print("tagpush contains these crates, under these licences. The texts that they carry follow.\n")
    for package in packages:
        if (name := f"{package['name']} v{package['version']}") in linked:
            folder = Path(package["manifest_path"]).parent
            print(f"{name}: {package['license'] or 'see its text'}", *filter(None, [package["repository"]]), sep="; ")
            for path in notices(folder):
                users[path.read_text(errors="replace").strip()].append(f"{name}: {path.relative_to(folder)}")
    for text, places in users.items():
        print("", "=" * 80, *places, "=" * 80, text, sep="\n")


if __name__ == "__main__":
    main()
