"""One module for each comparison with other software. Each has a function that yields rows of the table."""

import os

# Before any peer is imported. PyEst imports huggingface_hub, which must never go online from here.
os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1")
