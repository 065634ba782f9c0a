"""Keys, a federation file and commands for sites on this machine."""

import contextlib
import itertools
import json
import multiprocessing
import socket
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from torchdual.federation.keys import generate

HOSPITALS = ("cleveland", "hungarian", "switzerland", "va")
HEART = ("--target", "-1", "--positive", "1,2,3,4")
CONTEXT = multiprocessing.get_context("forkserver")


def free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]


def write_federation(
    folder: Path,
    names: Sequence[str],
    links: Iterable[Sequence[str]] | None = None,
    addresses: Mapping[str, str] | None = None,
    file: str = "federation.toml",
) -> Path:
    """By default a path, whose ends only dial out. Keys that are missing are made."""
    listening = names[1:-1] or names[1:]
    addresses = dict(zip(listening, free_addresses(len(listening)), strict=True)) if addresses is None else addresses
    lines = [f"links = {json.dumps(list(itertools.pairwise(names) if links is None else links))}"]
    for name in names:
        if not (folder / f"keys/{name}.crt").exists():
            generate(name, folder / "keys")
        lines += ["", f"[sites.{name}]", *([f'address = "{addresses[name]}"'] if name in addresses else [])]
        lines.append(f'certificate = "keys/{name}.crt"')
    (folder / file).write_text("\n".join([*lines, ""]))
    return folder / file


def identity_flags(federation: Path, name: str) -> list[str]:
    return ["--federation", str(federation), "--site", name, "--key", str(federation.parent / f"keys/{name}.key")]


def start(*words: Any, prefix: Sequence[str] = ()) -> "subprocess.Popen[str]":
    command = [*prefix, sys.executable, "-m", "torchdual", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def fork(function: Callable[..., Any], *arguments: Any) -> BaseProcess:
    """Start a process that need not import torch anew."""
    CONTEXT.set_forkserver_preload(["torchdual.estimators", "torchdual.federation", "torchdual.cli.train"])
    (process := CONTEXT.Process(target=function, args=arguments, daemon=True)).start()
    return process


def _answer(line: Any, function: Callable[..., Any], *arguments: Any) -> None:
    line.send(function(*arguments))


def at_each_site(count: int, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """What ``function(rank, *arguments)`` returns in ``count`` processes at once."""
    lines = []
    for rank in range(count):
        ours, theirs = CONTEXT.Pipe(duplex=False)
        lines.append((ours, fork(_answer, theirs, function, rank, *arguments)))
        theirs.close()
    answers = [line.recv() for line, _ in lines]
    for _, process in lines:
        process.join()
    return answers


def hospital_files(folder: Path) -> list[Path]:
    files = [folder / f"processed.{name}.data" for name in HOSPITALS]
    if not all(file.is_file() for file in files):
        sys.exit(f"error: put the UCI heart disease files, such as {files[0].name}, where TORCHDUAL_DATA points")
    return files
