"""The script with which a Slurm job array shares the runs of a sweep."""

import shlex
import sys
from pathlib import Path

from fe_harvest.errors import InputError
from fe_harvest.runtime.storage import write_text

#: The flags that the script sets itself, with the number of values that each takes.
_OWN_FLAGS = {"--slurm": 1, "--part": 1, "--out": 1, "--resume": 0, "--overwrite": 0}


def write_job_array(words: list[str], out: Path, jobs: int, overwrite: bool) -> str:
    """Write the script for the command with these words into the run folder, and return how to use it."""
    if jobs < 1:
        raise InputError(f"--slurm needs at least one job, not {jobs}")
    file = out.resolve() / "sweep.sbatch"
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists already. Add --overwrite to replace it")
    kept = []
    remaining = iter(words)
    for word in remaining:
        if word.partition("=")[0] not in _OWN_FLAGS:
            kept.append(word)
        elif _OWN_FLAGS.get(word):
            next(remaining)
    command = shlex.join([sys.executable, "-m", "fe_harvest", *kept, f"--out={out.resolve()}"])
    script = [
        "#!/bin/bash",
        "#SBATCH --job-name=fe-harvest-sweep",
        f"#SBATCH --array=1-{jobs}",
        "#SBATCH --ntasks=1",
        "# A job that is run again skips the runs that it has finished. With the word `collect` it writes the result.",
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        'if [ "$1" = collect ]; then',
        f"    exec {command} --resume",
        "fi",
        f'exec {command} --part "$SLURM_ARRAY_TASK_ID/{jobs}"',
    ]
    write_text(file, "\n".join(script) + "\n")
    name = shlex.quote(str(file))
    return (
        f"Wrote {file}. Submit it with\n    sbatch {name}\nand when all jobs have ended, run\n    bash {name} collect"
    )
