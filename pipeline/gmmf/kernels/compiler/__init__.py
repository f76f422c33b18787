"""The kernels' compiler, which is the only code that touches the internals of numba.

`translation` turns the kernels' Python into LLVM's IR, once for all sizes of model. `machine_code` compiles
that IR into functions that Python can call. Calling them needs only llvmlite, `sizes` and `packing`; the
other modules import numba.

In the modules that emit IR, `builder` is llvmlite's IRBuilder, `context` is numba's target context,
`signature` holds a call's numba types, and `values` holds its LLVM arguments.
"""
