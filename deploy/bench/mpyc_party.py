"""One MPyC party, run as a script: FILE OUT, then MPyC's own flags.

It takes MPyC's fastest route to each answer: one secure NumPy array a party, whole numbers in
place of fixed point, one sum, and the rest in the clear.
"""

import sys
import time

import numpy as np

_SCALE = 2.0**40


def main() -> None:
    from mpyc.runtime import mpc  # reads the command line as it loads

    file, out = sys.argv[1:3]
    if is_average := file.endswith(".npy"):
        values = np.load(file)
    else:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
        design = np.column_stack([np.ones(len(table)), table])
        values = (design.T @ design)[np.triu_indices(design.shape[1])]

    mpc.run(mpc.start())
    started = time.monotonic()
    secure = mpc.SecInt(64).array(np.rint(values * _SCALE).astype(np.int64).astype(object))
    first, *others = mpc.input(secure)
    total = mpc.run(mpc.output(sum(others, first))).astype(float) / _SCALE
    sent = sum(party.protocol.nbytes_sent for party in mpc.parties if party.pid != mpc.pid)
    mpc.run(mpc.shutdown())
    finished = time.monotonic()

    if is_average:
        answer = total / len(mpc.parties)
    else:
        gram = np.zeros((design.shape[1],) * 2)
        gram[np.triu_indices(len(gram))] = total
        gram += np.triu(gram, 1).T
        answer = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    np.save(out, np.concatenate([[started, finished, sent, _peak_bytes()], answer]))


def _peak_bytes() -> int:
    # ru_maxrss would include the memory of the process that started this one.
    with open("/proc/self/status") as status:  # noqa: PTH123
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


if __name__ == "__main__":
    main()
