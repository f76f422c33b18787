"""The variables of a result, and writing and opening it safely, as one file or as a folder of parts."""
