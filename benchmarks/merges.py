"""The rule that merges parts, followed through many runs without any files."""

import numpy as np

from gmmf.result.parts import merging


def after_runs(count, size):
    """The sizes of the parts left by runs that each write `size` bytes, and the bytes that they rewrote."""
    sizes, rewritten = np.zeros(0), 0
    for _ in range(count):
        sizes, allowed = np.append(sizes, size), merging.allowance(size)
        while span := merging.choose({"bytes": sizes, "live": sizes, "rows": sizes}, allowed):
            total = sizes[slice(*span)].sum()
            sizes = np.concatenate([sizes[: span[0]], [total], sizes[span[1] :]])
            allowed, rewritten = allowed - total, rewritten + total
    return sizes, rewritten
