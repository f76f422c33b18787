"""The one lock that every call into the NetCDF library holds.

The library is not thread-safe, even on separate files.
"""

import threading

NETCDF_LOCK = threading.RLock()
