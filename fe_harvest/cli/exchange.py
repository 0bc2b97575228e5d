"""A program for two ranks, with which `doctor` tries the kind of exchange that PETSc and DOLFINx start with.

Each rank receives from any source, on a new communicator. The ranks watch the time themselves, since one that hangs
within MPI may not even heed SIGTERM.
"""

import os
import sys
import threading

#: The exchanges take a fraction of a second if they end at all.
SECONDS = 10
HANG = f"the ranks did not finish within {SECONDS} s"
_ROUNDS = 200


def _give_up() -> None:
    print(HANG, file=sys.stderr, flush=True)
    os._exit(1)


def exchange() -> None:
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if world.size != 2:
        raise SystemExit("each process is alone")
    other = 1 - world.rank
    watchdog = threading.Timer(SECONDS, _give_up)
    watchdog.start()
    for _ in range(_ROUNDS):
        comm = world.Dup()
        MPI.Request.Waitall([comm.Irecv(bytearray(8), MPI.ANY_SOURCE, 1), comm.Isend(bytes(8), other, 1)])
        sent = comm.Issend(bytes(8), other, 2)
        comm.Probe(MPI.ANY_SOURCE, 2)
        comm.Recv(bytearray(8), other, 2)
        sent.Wait()
        comm.Free()
    hosts = world.allgather(os.uname().nodename)
    watchdog.cancel()
    if world.rank == 0:
        print(f"it ends, on {' and '.join(dict.fromkeys(hosts))}")


if __name__ == "__main__":
    exchange()
