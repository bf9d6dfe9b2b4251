"""Start a scheduler here and workers as Slurm jobs, with TLS. Ctrl-C cancels the jobs."""

import argparse
import re
import shlex
import signal
import sys
import threading
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security


def word(text: str) -> str:
    """dask-jobqueue pastes values into the job script unquoted, so only plain words may pass."""
    if shlex.quote(text) != text:
        raise argparse.ArgumentTypeError(f"{text!r} may hold only letters, digits and @%+=:,./-_")
    return text


def folder(text: str) -> str:
    return word(str(Path(text).absolute()))


def certificates(text: str) -> Path:
    root = Path(folder(text))
    for role in ("scheduler", "worker", "client"):
        for name in ("ca.pem", "cert.pem", "key.pem"):
            if not (root / role / name).is_file():
                raise argparse.ArgumentTypeError(f"{root / role / name} is missing; run make-certificates.sh")
    return root


def walltime(text: str) -> str:
    if not re.fullmatch(r"([0-9]+-)?[0-9]+:[0-5][0-9]:[0-5][0-9]", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not HH:MM:SS or DAYS-HH:MM:SS")
    return text


def memory(text: str) -> str:
    if not re.fullmatch(r"[1-9][0-9]*[MGT]i?B", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size like 16GiB or 500MB")
    return text


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is less than 1")
    return int(text)


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("certificates", type=certificates, help="from make-certificates.sh, on storage that the nodes see")
    add("--interface", type=word, default="lo", help="the network of scheduler and workers, such as ib0")
    add("--port", type=int, default=8786, help="the scheduler's; 0 picks a free one")
    add("--jobs", type=count, default=1, help="how many jobs to submit")
    add("--cores", type=count, default=4, help="in each job, with one worker on each")
    add("--memory", type=memory, default="16GiB", help="of each job")
    add("--walltime", type=walltime, default="01:00:00", help="of each job")
    add("--partition", type=word, help="Slurm's partition")
    add("--account", type=word, help="Slurm's account")
    add("--scratch", type=folder, help="a node's own disk, for Dask's spilled data")
    add("--logs", type=folder, default="slurm-logs", help="for the jobs' output")
    return parser.parse_args(arguments)


def make_cluster(options: argparse.Namespace) -> SLURMCluster:
    """A running scheduler with no jobs yet."""
    files = {
        f"tls_{role}_{part}": str(options.certificates / role / f"{part}.pem")
        for role in ("scheduler", "worker", "client")
        for part in ("cert", "key")
    }
    authority = str(options.certificates / "scheduler" / "ca.pem")
    return SLURMCluster(
        job_name="dnsgp",
        queue=options.partition,
        account=options.account,
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        local_directory=options.scratch,
        log_directory=options.logs,
        python=shlex.quote(sys.executable),
        interface=options.interface,
        security=Security(require_encryption=True, tls_ca_file=authority, **files),
        # Dask supplies the threads; libraries that start their own would oversubscribe the cores.
        job_script_prologue=["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1"],
        # The HTTP servers have no login, and by default they listen on every interface.
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={"port": options.port, "dashboard_address": "127.0.0.1:8787"},
    )


def main() -> None:
    options, stopped = parse(), threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    with make_cluster(options) as cluster:
        cluster.scale(jobs=options.jobs)
        print(f"Scheduler at {cluster.scheduler_address}", flush=True)
        if options.interface == "lo":
            print("Only jobs on this machine can reach it; --interface names a network.", flush=True)
        stopped.wait()


if __name__ == "__main__":
    main()
