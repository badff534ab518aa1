collect_ignore = ["record.py"]  # a script, for the release's own code to run
