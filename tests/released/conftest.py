# A script, which imports its neighbours by their bare names: `tests` may be the release's own.
collect_ignore = ["record.py"]
