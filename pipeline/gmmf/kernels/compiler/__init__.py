"""All that touches the insides of numba or of LLVM.

`translation` turns the kernels' Python into LLVM's IR, once for every size of model, and `machine_code` turns
that into something to call. Only the first needs numba, as do `lanes`, `memory` and `arguments` under it.
"""
