"""The warnings about a track whose estimates should not be trusted, made from the kernel's monitor."""
